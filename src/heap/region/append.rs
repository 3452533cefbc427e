//! Growing upwards, as WebAssembly's memory does, with none of the code that regions in other places need.

use crate::heap::Heap;
use crate::heap::block::GRANULE;
use crate::heap::index::{link::Base, table::Table};
use crate::heap::segment::Segment;
use crate::support::misuse::Misuse;
use core::ops::Range;

/// The first table, of 1 KiB, and the one of 15 KiB that a heap gets in a large memory. There is no step between,
/// because each table begins a region, and blocks do not merge across its start.
const SMALL_TABLE: Table = Table::of_region(1 << 20);
const LARGE_TABLE: Table = Table::of_region(16 << 20);
/// A build that favours size has no bitmap for the large table.
const INDEX_GROWS: bool = !cfg!(favours_size);

impl Heap {
    /// The least that [`append`](Self::append) takes, and more than a region and a block need beside the caller's bytes.
    pub(crate) const MARGIN: usize = 4096;

    /// The bytes that `append` needs beyond the margin to enlarge the index, if there is that to do.
    #[inline(always)]
    pub(crate) fn room_to_enlarge(&self) -> usize {
        if INDEX_GROWS && self.home.index.would_gain_from(LARGE_TABLE) { LARGE_TABLE.size() } else { 0 }
    }

    /// Gives the heap `bytes`. They lengthen the last region if they touch it, unless the heap `is_large` and they have
    /// room to enlarge its index.
    ///
    /// # Safety
    /// `bytes` are exposed, as for [`add_region`](Self::add_region), and no fewer than the margin. They start at a multiple
    /// of 8 above all of the heap's regions. The heap has memory from this call alone, all of it in one segment's length
    /// of address space.
    #[inline(always)]
    pub(crate) unsafe fn append(&mut self, bytes: Range<usize>, is_large: bool) -> Result<(), Misuse> {
        let enlarges = is_large && (1..=bytes.len() - Self::MARGIN).contains(&self.room_to_enlarge());
        // SAFETY: the caller guarantees that `bytes` are exposed and ours, start at a multiple of 8 above all regions,
        // and keep the heap within one segment's length. They hold the margin, and the large table if `enlarges`.
        unsafe {
            core::hint::assert_unchecked(bytes.start.is_multiple_of(GRANULE));
            let last = match self.newest {
                _ if enlarges => self.begin_segment(bytes.start, Some(LARGE_TABLE))?,
                Some(last) if last.bytes().end == bytes.start => last,
                last => self.begin_segment(bytes.start, last.is_none().then_some(SMALL_TABLE))?,
            };
            self.move_end(last, bytes.end)
        }
    }

    /// Appends a segment that has no block yet.
    ///
    /// # Safety
    /// As for [`append`](Self::append), of bytes at `start` that hold the `table`.
    #[inline(always)]
    unsafe fn begin_segment(&mut self, start: usize, table: Option<Table>) -> Result<Segment, Misuse> {
        let extra = table.map_or(0, Table::size);
        // SAFETY: the caller guarantees that the bytes at `start` are exposed and ours, and hold the record and the
        // table. With 32 bits, a link is the same whatever its base.
        unsafe {
            let segment = Segment::create(start..start + Segment::overhead(start, extra), extra, None);
            if let Some(table) = table {
                self.guard_all_free()?;
                self.home.index.reset(Base::NONE, segment.extra().start, table);
                if INDEX_GROWS {
                    self.fill_index(start);
                }
            }
            match self.newest.replace(segment) {
                Some(last) => last.set_next(Some(segment)),
                None => self.first = Some(segment),
            }
            Ok(segment)
        }
    }
}
