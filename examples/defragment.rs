//! An allocation fails on a fragmented heap, and succeeds once the owners have slid their blocks together.

use snugalloc::StaticHeap;
use std::alloc::Layout;
use std::error::Error;
use std::ptr::NonNull;

static HEAP: StaticHeap<4096> = StaticHeap::new();

const MESSAGE: Layout = Layout::new::<[u8; 300]>();
const FRAME: Layout = Layout::new::<[u8; 1500]>();

fn main() -> Result<(), Box<dyn Error>> {
    let all: Vec<NonNull<u8>> = std::iter::from_fn(|| HEAP.allocate(MESSAGE).ok()).collect();
    let mut kept: Vec<NonNull<u8>> = Vec::new();
    for (number, message) in all.into_iter().enumerate() {
        // SAFETY: the block is live, and has this layout.
        unsafe {
            if number % 2 == 0 {
                HEAP.deallocate(message, MESSAGE);
            } else {
                message.write_bytes(kept.len() as u8, MESSAGE.size());
                kept.push(message);
            }
        }
    }
    println!("{}", HEAP.snapshot()?.picture().for_stdout());
    let refusal = HEAP.allocate(FRAME).err().ok_or("the heap was meant to be fragmented")?;
    println!("{} bytes: {refusal}\n", FRAME.size());

    // The lowest block goes first, so each one finds all the free space below it in one piece.
    kept.sort();
    for (number, message) in kept.iter_mut().enumerate() {
        // SAFETY: the block is live, has this layout, and this is the only pointer to it.
        unsafe {
            *message = HEAP.slide(*message, MESSAGE);
            assert_eq!(message.cast::<[u8; 300]>().read(), [number as u8; 300]);
        }
    }
    println!("{}", HEAP.snapshot()?.picture().for_stdout());
    println!("{} bytes: allocated at {:p}", FRAME.size(), HEAP.allocate(FRAME)?);
    Ok(())
}
