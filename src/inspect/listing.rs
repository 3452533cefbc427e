//! A snapshot as plain text: the log of blocks, and the dump of pages.

use super::Snapshot;
use crate::heap::Block;
use crate::hosted::{BlockState, PAGE, Span, SpanKind};
use core::fmt::{Formatter, Result, Write};

pub(super) fn state_of(block: Block) -> &'static str {
    if block.is_free { "free" } else { "used" }
}

pub(super) fn count(states: &[BlockState], state: BlockState) -> usize {
    states.iter().filter(|&&other| other == state).count()
}

pub(super) fn write_log(snapshot: &Snapshot, out: &mut Formatter<'_>) -> Result {
    let (stats, mut headers) = (snapshot.stats(), 0);
    let address = snapshot.regions().next().map_or(0, |region| region.address);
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

pub(super) fn write_pages(snapshot: &Snapshot, out: &mut Formatter<'_>) -> Result {
    writeln!(out, "pages of {PAGE} bytes; in a size class, # is a block in use, c is cached and . is free")?;
    for &span in snapshot.map.spans.iter() {
        let Span { address, size, .. } = span;
        let pages = size.div_ceil(PAGE);
        match span.kind {
            SpanKind::Metadata => writeln!(out, "{address:#x} metadata, {pages} pages")?,
            SpanKind::Free => writeln!(out, "{address:#x} free, {pages} pages")?,
            SpanKind::Mapping => writeln!(out, "{address:#x} block of {size} bytes in a mapping of its own")?,
            SpanKind::Run => (0..pages).try_for_each(|page| {
                writeln!(
                    out,
                    "{:#x} block of {size} bytes, {} pages left",
                    address + page * PAGE,
                    pages - page - 1
                )
            })?,
            SpanKind::Slab { .. } => write_slab(snapshot, span, out)?,
        }
        for (block, front) in
            snapshot.blocks_of(span).filter_map(|block| Some((block, snapshot.front_of(block)?)))
        {
            writeln!(out, "    {:#x}  {front}", block.address)?;
        }
    }
    Ok(())
}

fn write_slab(snapshot: &Snapshot, span: Span, out: &mut Formatter<'_>) -> Result {
    let (size, states) = snapshot.states_of(span);
    let (free, cached) = (count(states, BlockState::Free), count(states, BlockState::Cached));
    write!(
        out,
        "{:#x} size class {size}, {free} of {} blocks free, {cached} cached",
        span.address,
        states.len()
    )?;
    if let Some(first) = states.iter().position(|&state| state == BlockState::Free) {
        write!(out, ", first free block {:#x}", span.address + first * size)?;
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
    writeln!(out)?;
    (1..span.size / PAGE)
        .try_for_each(|page| writeln!(out, "{:#x} size class {size}, continued", span.address + page * PAGE))
}
