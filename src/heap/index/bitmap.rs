//! A bit for each bin, set while the bin has a block. One more bit, the *end*, follows the last. It is always set, and
//! so stops every search.
//!
//! A *summary* has a bit for each word that is not zero. The first is in the value. A bitmap of 4,096 bins or more has
//! more of them in front of its words, and a *top* word with a bit for each of those that is not zero:
//!
//! ```text
//! [ ... | summary 2 | summary 1 | top | word 0 | word 1 | ... ]
//! ```

use crate::heap::block::GRANULE;
use crate::support::config::AVOIDS_BRANCHES;
use core::hint::{assert_unchecked, cold_path};
use core::ptr;

/// A bin's number times the granule. A list's is thus the size of its blocks.
pub(super) type Bin = usize;

/// WebAssembly has 64-bit arithmetic, and heaps as large as a desktop's.
#[cfg(any(target_pointer_width = "64", all(target_family = "wasm", not(favours_size))))]
type Word = u64;
#[cfg(not(any(target_pointer_width = "64", all(target_family = "wasm", not(favours_size)))))]
type Word = u32;

const BITS: usize = Word::BITS as usize;
/// The bins that one word tells of.
const WORD_RANGE: Bin = BITS * GRANULE;
/// A small processor has few words, and looks at each. That takes fewer instructions than keeping a summary.
const HAS_SUMMARY: bool = BITS == 64;
/// The bins that one summary tells of.
const SUMMARY_RANGE: Bin = BITS * WORD_RANGE;
/// Whether there can be several summaries.
const HAS_TOP: bool = usize::BITS == 64;
/// The most bins on this processor.
pub(super) const CAPACITY: usize =
    BITS * if HAS_TOP {
        BITS * BITS
    } else if HAS_SUMMARY {
        BITS
    } else {
        8
    } - 1;

#[inline(always)]
fn bit_of(bin: Bin) -> Word {
    1 << (bin / GRANULE % BITS)
}

pub(super) struct Bitmap {
    words: usize,
    summary: [Word; HAS_SUMMARY as usize],
}

impl Bitmap {
    pub(super) const NONE: Bitmap = Bitmap { words: 0, summary: [0; _] };

    /// The room for `count` bins and the end. It is the same on every processor.
    pub(super) const fn size_for(count: usize) -> usize {
        Self::front_for(count) + (count / 64 + 1) * 8
    }

    /// The part of that room in front of the words.
    pub(super) const fn front_for(count: usize) -> usize {
        if count < 4096 { 0 } else { (count / 4096 + 1) * 8 }
    }

    /// # Safety
    /// There are at most [`CAPACITY`] bins before the `end`. `words` is aligned to 8, and the room for that many bins
    /// around it is zero, exposed, and ours for as long as the value lives.
    #[inline(always)]
    pub(super) unsafe fn new(words: usize, end: Bin) -> Self {
        let mut bitmap = Bitmap { words, ..Self::NONE };
        // SAFETY: the caller's promise.
        unsafe {
            bitmap.word(end).write(bit_of(end));
            bitmap.note(end, true);
        }
        bitmap
    }

    pub(super) fn address(&self) -> usize {
        self.words
    }

    #[inline(always)]
    fn word(&self, bin: Bin) -> *mut Word {
        ptr::with_exposed_provenance_mut::<Word>(self.words).wrapping_add(bin / WORD_RANGE)
    }

    #[inline(always)]
    fn top(&self) -> *mut Word {
        self.word(0).wrapping_sub(1)
    }

    /// The summary that tells of `bin`, unless it is the first.
    #[inline(always)]
    fn later_summary(&self, bin: Bin) -> Option<*mut Word> {
        (HAS_TOP && bin >= SUMMARY_RANGE).then(|| self.top().wrapping_sub(bin / SUMMARY_RANGE))
    }

    /// The bits of the summary for `bin`, from that for its word on.
    ///
    /// # Safety
    /// `bin` is at most the end.
    #[inline(always)]
    unsafe fn summary_from(&self, bin: Bin) -> Option<Word> {
        let first = *self.summary.first()?;
        // SAFETY: a bitmap that has such a bin has the summary.
        Some(self.later_summary(bin).map_or(first, |later| unsafe { *later }) >> (bin / WORD_RANGE % BITS))
    }

    /// Tells the summary whether the word of `bin` has a bit.
    ///
    /// # Safety
    /// `bin` is at most the end.
    #[inline(always)]
    unsafe fn note(&mut self, bin: Bin, has_bit: bool) {
        let assign = |word: &mut Word, number: usize, is_set: bool| {
            *word = if is_set { *word | 1 << (number % BITS) } else { *word & !(1 << (number % BITS)) };
        };
        if let Some(summary) = self.later_summary(bin) {
            cold_path();
            // SAFETY: a bitmap that has such a bin has the summary and the top.
            unsafe {
                assign(&mut *summary, bin / WORD_RANGE, has_bit);
                assign(&mut *self.top(), bin / SUMMARY_RANGE, *summary != 0);
            }
        } else if let Some(summary) = self.summary.first_mut() {
            assign(summary, bin / WORD_RANGE, has_bit);
        }
    }

    /// # Safety
    /// `bin` is before the end.
    #[inline(always)]
    pub(super) unsafe fn set(&mut self, bin: Bin) {
        // SAFETY: the caller's promise.
        unsafe {
            let (word, old) = (self.word(bin), *self.word(bin));
            if HAS_SUMMARY && old == 0 {
                cold_path();
                self.note(bin, true);
            }
            *word = old | bit_of(bin);
        }
    }

    /// # Safety
    /// `bin` is before the end.
    #[inline(always)]
    pub(super) unsafe fn clear_if(&mut self, bin: Bin, is_empty: bool) {
        if !AVOIDS_BRANCHES && !is_empty {
            return;
        }
        // SAFETY: the caller's promise.
        unsafe {
            let word = self.word(bin);
            *word &= !(Word::from(is_empty) << (bin / GRANULE % BITS));
            if HAS_SUMMARY && *word == 0 {
                cold_path();
                self.note(bin, false);
            }
        }
    }

    /// The first bin at or after `bin` that has a block, or else the end.
    ///
    /// # Safety
    /// `bin` is at most the end.
    #[inline(always)]
    pub(super) unsafe fn first_from(&self, mut bin: Bin) -> Bin {
        // SAFETY: the end's bit is set, so no word after its own is read, and a summary or the top always tells
        // of a later word.
        unsafe {
            let mut bits = *self.word(bin) >> (bin / GRANULE % BITS);
            while bits == 0 {
                bin = (bin | (WORD_RANGE - 1)) + 1;
                if let Some(mut later) = self.summary_from(bin) {
                    if HAS_TOP && later == 0 {
                        let next = bin / SUMMARY_RANGE + 1;
                        let number = next + (*self.top() >> next).trailing_zeros() as usize;
                        (bin, later) = (number * SUMMARY_RANGE, *self.top().sub(number));
                    }
                    assert_unchecked(later != 0);
                    bin += later.trailing_zeros() as usize * WORD_RANGE;
                    assert_unchecked(*self.word(bin) != 0);
                }
                bits = *self.word(bin);
            }
            bin + bits.trailing_zeros() as usize * GRANULE
        }
    }

    /// The last bin that has a block.
    ///
    /// # Safety
    /// `end` is the end.
    pub(super) unsafe fn last(&self, end: Bin) -> Option<Bin> {
        (0..end + 1).step_by(WORD_RANGE).rev().find_map(|first| {
            let end_bit = if end - first < WORD_RANGE { bit_of(end) } else { 0 };
            // SAFETY: the word is one of the bitmap's.
            Some(first + (unsafe { *self.word(first) } & !end_bit).checked_ilog2()? as usize * GRANULE)
        })
    }

    /// Whether the bits that are set are the `end`, and those of the bins that `is_filled`. It may leave a bit open.
    ///
    /// # Safety
    /// As for [`last`](Self::last).
    pub(super) unsafe fn agrees(&self, end: Bin, is_filled: impl Fn(Bin) -> Option<bool>) -> bool {
        let later_summaries = (SUMMARY_RANGE..=end).step_by(SUMMARY_RANGE);
        // SAFETY: the summaries are the bitmap's, and so is the top if there are any.
        let top_agrees = end < SUMMARY_RANGE
            || unsafe {
                let filled = later_summaries.filter(|&first| self.summary_from(first) != Some(0));
                *self.top() == filled.map(|first| 1 << (first / SUMMARY_RANGE)).sum::<Word>()
            };
        top_agrees
            && (0..=end).step_by(WORD_RANGE).all(|first| {
                // SAFETY: the word is one of the bitmap's.
                let (word, summary) = unsafe { (*self.word(first), self.summary_from(first)) };
                let is_last = end - first < WORD_RANGE;
                summary.is_none_or(|bits| if is_last { bits == 1 } else { (bits & 1 == 1) == (word != 0) })
                    && (first..first + WORD_RANGE).step_by(GRANULE).all(|bin| {
                        let expected = if bin < end { is_filled(bin) } else { Some(bin == end) };
                        expected.is_none_or(|is_set| is_set == (word & bit_of(bin) != 0))
                    })
            })
    }
}
