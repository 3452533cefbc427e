//! When a large block gets transparent huge pages.
//!
//! They make a block several times quicker to fill, but a block that is written only here and there would become
//! resident all over. So blocks get them only after the kernel has said that their thread wrote all of one that had
//! none. Every third keeps ordinary pages at its end, and if those are not written, the thread's shard gets no more.

use crate::hosted::chunks::chunk::CHUNK;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;

/// The blocks that get huge pages after one measurement. The ordinary pages of the last then take about as long to fill
/// as the huge ones of all. It is odd, so that two kinds of block which take turns are both measured.
const TRUSTED_BLOCKS: u8 = 3;

/// The pages that a block's new memory gets.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pages {
    Ordinary,
    /// Huge ones, and ordinary ones after the last of those that it fills.
    HugeButForEnd,
    Huge,
}

impl Pages {
    /// The length of a mapping that is to have `used` bytes.
    pub(super) fn len_for(self, used: usize) -> usize {
        if self == Pages::Huge { used.next_multiple_of(HUGE_PAGE) } else { used }
    }
}

/// What one shard has measured of the program's writes. All zeros means that nothing has been measured.
pub(super) struct HugePages {
    /// Ordinary pages that are yet to be measured, and whether their block has huge ones too.
    sample: Range<usize>,
    is_sample_of_huge: bool,
    trusted: u8,
    has_erred: bool,
}

/// Whether the program has written nearly all of `pages`, if there are any and the kernel tells.
pub(super) fn is_written(pages: Range<usize>) -> Option<bool> {
    let (len, mut unwritten) = (pages.len(), 0);
    let count =
        &mut |run: Range<usize>, is_resident: bool| unwritten += run.len() * usize::from(!is_resident);
    (len > 0 && memory::each_run(pages, count)).then_some(unwritten <= len / 8)
}

impl HugePages {
    /// The pages to measure for a new block of `size` bytes, unless it cannot get huge ones. One longer than a chunk is
    /// too much to risk.
    pub(super) fn take_sample(&mut self, size: usize) -> Option<Range<usize>> {
        (!self.has_erred && size <= CHUNK && memory::has_huge_pages())
            .then(|| core::mem::take(&mut self.sample))
    }

    /// The pages for that block, given whether the sample was written.
    pub(super) fn choose(&mut self, verdict: Option<bool>) -> Pages {
        if let Some(is_written) = verdict {
            self.trusted = if is_written { TRUSTED_BLOCKS } else { 0 };
            self.has_erred = self.is_sample_of_huge && !is_written;
        }
        let trusted = self.trusted;
        self.trusted = trusted.saturating_sub(1);
        match trusted {
            0 => Pages::Ordinary,
            1 => Pages::HugeButForEnd,
            _ => Pages::Huge,
        }
    }

    /// Notes the ordinary `pages` of a block that has just been given out, if it has any.
    pub(super) fn note(&mut self, block: Range<usize>, pages: Pages) {
        let end = block.end;
        let start = match pages {
            Pages::Ordinary => (end - block.len().min(CHUNK)).next_multiple_of(memory::page_size()),
            Pages::HugeButForEnd => end / HUGE_PAGE * HUGE_PAGE,
            Pages::Huge => return,
        };
        (self.sample, self.is_sample_of_huge) = (start..end, pages != Pages::Ordinary);
    }

    /// Drops the sample if it has bytes of `pages`, which are going back to the system or moving.
    pub(super) fn forget(&mut self, pages: Range<usize>) {
        if pages.start < self.sample.end && self.sample.start < pages.end {
            self.sample = 0..0;
        }
    }
}
