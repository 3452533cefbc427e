//! A heap at one moment, in the terminal.

use crate::failure::Failure;
use crate::read::snapshot::Pages;
use snugalloc::inspect::{Snapshot, count};
use std::io::Write;

/// With `all`, every block is listed, however many there are.
pub fn draw(snapshot: &Snapshot, all: bool, out: &mut impl Write) -> Result<(), Failure> {
    let picture = snapshot.picture().for_stdout();
    write!(out, "{}", if all { picture.max_blocks(usize::MAX) } else { picture })?;
    Ok(out.flush()?)
}

/// What a snapshot of `SnugAlloc` has beyond its blocks, in two sentences.
pub fn pages_summary(pages: &Pages) -> [String; 2] {
    let cached: usize = pages.classes.values().map(|slabs| slabs.cached_blocks).sum();
    let (slabs, cached) = (count(pages.slabs.len(), "slab"), count(cached, "block"));
    [
        format!("It has {slabs}, with {cached} in threads' caches (counted as free)."),
        format!("Its own records take {} bytes of its addresses.", pages.record_bytes),
    ]
}

pub fn draw_pages(pages: &Pages, out: &mut impl Write) -> Result<(), Failure> {
    writeln!(out, "\n{}", pages_summary(pages).join("\n"))?;
    if !pages.classes.is_empty() {
        writeln!(out, "\n{:>10} {:>6} {:>8} {:>8} {:>8}", "block size", "slabs", "used", "cached", "free")?;
    }
    for (size, it) in &pages.classes {
        writeln!(
            out,
            "{size:>10} {:>6} {:>8} {:>8} {:>8}",
            it.slabs, it.used_blocks, it.cached_blocks, it.free_blocks
        )?;
    }
    Ok(out.flush()?)
}
