//! A snapshot as plain text: the log of blocks, and the dump of slabs and blocks.

use super::files;
use super::snapshot::Snapshot;
use crate::hosted::{BlockState, PageRange, RangeKind};
use crate::support::block_info::Block;
use core::fmt::{self, Formatter, Result, Write};
use std::fs::File;
use std::io;
use std::path::Path;

impl Snapshot {
    /// A line for each block, between the heap's address and its totals.
    #[must_use]
    pub fn log(&self) -> impl fmt::Display {
        fmt::from_fn(|out| write_log(self, out))
    }

    /// What each stretch of a [`SnugAlloc`](crate::SnugAlloc)'s memory is. A fixed heap gives its
    /// [`log`](Self::log).
    #[must_use]
    pub fn dump(&self) -> impl fmt::Display {
        fmt::from_fn(
            |out| {
                if self.map.ranges.is_empty() { write_log(self, out) } else { write_pages(self, out) }
            },
        )
    }

    /// Adds the [`log`](Self::log) to the end of a file, which is made if it is missing.
    ///
    /// # Errors
    /// The file cannot be opened or written.
    pub fn append_log(&self, path: impl AsRef<Path>) -> io::Result<()> {
        files::write_buffered(&mut File::options().append(true).create(true).open(path)?, self.log())
    }
}

pub(super) fn state_of(block: Block) -> &'static str {
    if block.is_free { "free" } else { "used" }
}

pub(super) fn count(states: &[BlockState], state: BlockState) -> usize {
    states.iter().filter(|&&other| other == state).count()
}

fn write_log(snapshot: &Snapshot, out: &mut Formatter<'_>) -> Result {
    let (stats, mut headers) = (snapshot.stats(), 0);
    let address = snapshot.regions().next().map_or(0, |region| region.address);
    stats.write_damage(out)?;
    writeln!(out, "heap at {address:#x}, total size {} bytes", stats.total_bytes)?;
    for block in snapshot.blocks() {
        headers += block.header_size;
        write!(out, "{:#x} {:>10} {}", block.address, block.size, state_of(block))?;
        snapshot.front_of(block).map_or(Ok(()), |front| write!(out, "  {front}"))?;
        writeln!(out)?;
    }
    writeln!(
        out,
        "free bytes {}, used bytes {}, header bytes {headers}",
        stats.free_bytes, stats.used_bytes
    )?;
    writeln!(out, "free blocks {}, used blocks {}\n", stats.free_blocks, stats.used_blocks)
}

fn write_pages(snapshot: &Snapshot, out: &mut Formatter<'_>) -> Result {
    snapshot.stats().write_damage(out)?;
    writeln!(out, "in a size class, # is a block in use, c is cached and . is free")?;
    for &range in snapshot.map.ranges.iter() {
        let PageRange { address, size, .. } = range;
        match range.kind {
            RangeKind::Metadata => writeln!(out, "{address:#x} metadata, {size} bytes")?,
            RangeKind::Unused => writeln!(out, "{address:#x} free, {size} bytes that no block has")?,
            RangeKind::Mapping => {
                writeln!(out, "{address:#x} block of {size} bytes in a mapping of its own")?
            }
            RangeKind::Block { size, state } => match state {
                BlockState::Used => writeln!(out, "{address:#x} block of {size} bytes")?,
                BlockState::Cached => writeln!(out, "{address:#x} block of {size} bytes, cached")?,
                BlockState::Free => writeln!(out, "{address:#x} free, {size} bytes")?,
            },
            RangeKind::Slab { .. } => write_slab(snapshot, range, out)?,
        }
        for (block, front) in
            snapshot.blocks_of(range).filter_map(|block| Some((block, snapshot.front_of(block)?)))
        {
            writeln!(out, "    {:#x}  {front}", block.address)?;
        }
    }
    Ok(())
}

fn write_slab(snapshot: &Snapshot, range: PageRange, out: &mut Formatter<'_>) -> Result {
    let (size, states) = snapshot.map.states_of(range);
    let (free, cached) = (count(states, BlockState::Free), count(states, BlockState::Cached));
    write!(
        out,
        "{:#x} size class {size}, {free} of {} blocks free, {cached} cached",
        range.address,
        states.len()
    )?;
    if let Some(first) = states.iter().position(|&state| state == BlockState::Free) {
        write!(out, ", first free block {:#x}", range.address + first * size)?;
    }
    for row in states.chunks(64) {
        out.write_str("\n    ")?;
        row.iter().try_for_each(|state| {
            out.write_char(match state {
                BlockState::Used => '#',
                BlockState::Free => '.',
                BlockState::Cached => 'c',
            })
        })?;
    }
    writeln!(out)
}
