//! A heap at one moment, in the terminal.

use crate::failure::Failure;
use snugalloc::Heap;
use snugalloc::inspect::Snapshot;
use std::io::Write;

/// With `all`, every block is listed, however many there are.
pub fn draw(snapshot: &Snapshot, all: bool, out: &mut impl Write) -> Result<(), Failure> {
    let picture = snapshot.picture().for_stdout();
    write!(out, "{}", if all { picture.max_blocks(usize::MAX) } else { picture })?;
    Ok(out.flush()?)
}

/// Draws `heap`, and a blank line.
pub fn draw_heap(heap: &Heap, all: bool, out: &mut impl Write) -> Result<(), Failure> {
    draw(&heap.snapshot().map_err(|error| Failure::of("snug", error))?, all, out)?;
    Ok(writeln!(out)?)
}
