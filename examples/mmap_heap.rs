//! A process that can never have more than 64 MiB of heap, and a second heap as an arena.

use snugalloc::MmapHeap;
use std::alloc::Layout;
use std::error::Error;

#[global_allocator]
static HEAP: MmapHeap = MmapHeap::lazy(64 << 20);

fn main() -> Result<(), Box<dyn Error>> {
    let lines: Vec<String> = (0..100_000).map(|number| format!("line {number}")).collect();
    println!("{} lines in the global heap at {:p}:\n{}\n", lines.len(), HEAP.start()?, HEAP.stats());

    let arena = MmapHeap::new(1 << 20)?;
    let blocks = std::iter::from_fn(|| arena.allocate(Layout::new::<[u8; 1000]>()).ok()).count();
    println!("An arena of {} bytes holds {blocks} blocks of 1000. Dropping it frees them all.", arena.size());
    Ok(())
}
