//! The snapshot format, written piece by piece and without allocating. `docs/formats.md` describes it.

use crate::support::block_info::{Block, Region};
use crate::support::corruption::Corruption;
use crate::support::stats::Stats;
use core::fmt::{self, Display, Write};

const VERSION: u32 = 1;

pub(super) struct Json<'out> {
    out: &'out mut dyn Write,
}

impl<'out> Json<'out> {
    pub(super) fn begin(out: &'out mut dyn Write, heap_size: usize) -> Result<Self, fmt::Error> {
        write!(out, "{{\n\"version\":{VERSION},\n\"heap_size\":{heap_size}")?;
        Ok(Json { out })
    }

    #[cfg(has_os)]
    pub(super) fn member(&mut self, key: &str, value: fmt::Arguments<'_>) -> fmt::Result {
        write!(self.out, ",\n\"{key}\":{value}")
    }

    /// An array of objects, one to a line. `members` writes what is between an object's braces.
    pub(super) fn array<T>(
        &mut self,
        key: &str,
        items: impl Iterator<Item = T>,
        mut members: impl FnMut(&mut dyn Write, T) -> fmt::Result,
    ) -> fmt::Result {
        write!(self.out, ",\n\"{key}\":[")?;
        for (number, item) in items.enumerate() {
            self.out.write_str(if number == 0 { "\n{" } else { ",\n{" })?;
            members(self.out, item)?;
            self.out.write_char('}')?;
        }
        self.out.write_str("\n]")
    }

    pub(super) fn regions(&mut self, regions: impl Iterator<Item = Region>) -> fmt::Result {
        self.array("regions", regions, |out, Region { offset, address, size }| {
            write!(out, "\"offset\":{offset},\"address\":\"{address:#x}\",\"size\":{size}")
        })
    }

    /// Each block comes with its first bytes, if they were read.
    pub(super) fn blocks<B: Display>(
        &mut self,
        blocks: impl Iterator<Item = (Block, Option<B>)>,
    ) -> fmt::Result {
        self.array("blocks", blocks, |out, (Block { offset, size, header_size, is_free, .. }, bytes)| {
            write!(out, "\"offset\":{offset},\"size\":{size},\"is_free\":{is_free},\"block_header_size\":{header_size}")?;
            bytes.map_or(Ok(()), |bytes| write!(out, ",\"bytes\":\"{bytes}\""))
        })
    }

    pub(super) fn end(self, stats: Stats, is_of_one_instant: bool) -> fmt::Result {
        self.out.write_str(",\n\"stats\":")?;
        let figures = [
            ("{\"total_bytes", stats.total_bytes),
            (",\"used_bytes", stats.used_bytes),
            (",\"free_bytes", stats.free_bytes),
            (",\"overhead_bytes", stats.overhead_bytes),
            (",\"used_blocks", stats.used_blocks),
            (",\"free_blocks", stats.free_blocks),
            (",\"peak_used_bytes", stats.peak_used_bytes),
            (",\"largest_free_block", stats.largest_free_block),
        ];
        figures.into_iter().try_for_each(|(key, figure)| write!(self.out, "{key}\":{figure}"))?;
        self.out.write_char('}')?;
        if let Some(Corruption { fault, offset, address }) = stats.damage {
            write!(
                self.out,
                ",\n\"damage\":{{\"fault\":\"{fault}\",\"offset\":{offset},\"address\":\"{address:#x}\"}}"
            )?;
        }
        writeln!(self.out, ",\n\"is_consistent\":{}\n}}", is_of_one_instant && stats.damage.is_none())
    }
}
