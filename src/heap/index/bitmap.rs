//! A bit for each bin, set while the bin has a block. One more bit, the *end*, follows the last. It is always set, and
//! so stops every search.
//!
//! A bitmap of several words has *summaries* in front of them, with a bit for each word that is not zero:
//!
//! ```text
//! [ ... | summary 1 | summary 0 | word 0 | word 1 | ... ]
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
/// The bins that one word tells of, and one summary.
const WORD_RANGE: Bin = BITS * GRANULE;
const SUMMARY_RANGE: Bin = BITS * WORD_RANGE;
/// A small processor has few words, and looks at each. That takes fewer instructions than keeping a summary.
const HAS_SUMMARY: bool = BITS == 64;
const HAS_SEVERAL_SUMMARIES: bool = usize::BITS == 64;
const MOST_WORDS: usize = match (HAS_SEVERAL_SUMMARIES, HAS_SUMMARY) {
    (true, _) => 7 * BITS,
    (false, true) => BITS,
    (false, false) => 8,
};
/// The most bins on this processor.
pub(super) const CAPACITY: usize = BITS * MOST_WORDS - 1;

#[inline(always)]
fn bit_of(bin: Bin) -> Word {
    1 << (bin / GRANULE % BITS)
}

/// The bit in a summary for the word of `bin`.
#[inline(always)]
fn word_bit_of(bin: Bin) -> Word {
    1 << (bin / WORD_RANGE % BITS)
}

/// Where the first word is.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Bitmap(usize);

impl Bitmap {
    pub(super) const NONE: Bitmap = Bitmap(0);

    /// The room for `count` bins and the end. It is the same on every processor.
    pub(super) const fn size_for(count: usize) -> usize {
        Self::front_for(count) + (count / 64 + 1) * 8
    }

    /// The part of that room in front of the words. A single word holds the end, so it is never zero.
    pub(super) const fn front_for(count: usize) -> usize {
        if count < 64 { 0 } else { (count / 4096 + 1) * 8 }
    }

    /// # Safety
    /// There are at most [`CAPACITY`] bins before the `end`. `words` is aligned to 8, and the room for that many bins
    /// around it is zero, exposed, and ours for as long as the value lives.
    #[inline(always)]
    pub(super) unsafe fn new(words: usize, end: Bin) -> Self {
        let bitmap = Bitmap(words);
        // SAFETY: the caller gives us the aligned room for the bins up to `end`, which has its word and any summary.
        unsafe {
            *bitmap.word(end) = bit_of(end);
            if Self::is_summarised(end) {
                *bitmap.summary(end) = word_bit_of(end);
            }
        }
        bitmap
    }

    #[inline(always)]
    fn is_summarised(end: Bin) -> bool {
        HAS_SUMMARY && end >= WORD_RANGE
    }

    pub(super) fn address(self) -> usize {
        self.0
    }

    #[inline(always)]
    fn word(self, bin: Bin) -> *mut Word {
        ptr::with_exposed_provenance_mut::<Word>(self.0).wrapping_add(bin / WORD_RANGE)
    }

    #[inline(always)]
    fn summary(self, bin: Bin) -> *mut Word {
        self.word(0).wrapping_sub(1 + if HAS_SEVERAL_SUMMARIES { bin / SUMMARY_RANGE } else { 0 })
    }

    /// # Safety
    /// `bin` is before the end.
    #[inline(always)]
    pub(super) unsafe fn set(&mut self, bin: Bin) {
        // SAFETY: the caller guarantees that `bin` is before the end, so its word is one of the bitmap's. A bitmap in
        // which a word can be zero has summaries.
        unsafe {
            let old = *self.word(bin);
            if HAS_SUMMARY && old == 0 {
                cold_path();
                *self.summary(bin) |= word_bit_of(bin);
            }
            *self.word(bin) = old | bit_of(bin);
        }
    }

    /// # Safety
    /// `bin` is before the end.
    #[inline(always)]
    pub(super) unsafe fn clear_if(&mut self, bin: Bin, is_empty: bool) {
        if !AVOIDS_BRANCHES && !is_empty {
            return;
        }
        // SAFETY: the caller guarantees that `bin` is before the end, so its word is one of the bitmap's. A bitmap in
        // which a word can be zero has summaries.
        unsafe {
            *self.word(bin) &= !(Word::from(is_empty) << (bin / GRANULE % BITS));
            if HAS_SUMMARY && *self.word(bin) == 0 {
                cold_path();
                *self.summary(bin) &= !word_bit_of(bin);
            }
        }
    }

    /// The first bin of the first word that is not zero, from the word that starts with `bin` on.
    ///
    /// # Safety
    /// There are summaries, and `bin` is at most the end.
    #[inline(always)]
    unsafe fn first_word_from(self, mut bin: Bin) -> Bin {
        // SAFETY: the end's word has its bit, so no summary after its own is read.
        unsafe {
            let mut words = *self.summary(bin) >> (bin / WORD_RANGE % BITS);
            while HAS_SEVERAL_SUMMARIES && words == 0 {
                cold_path();
                bin = (bin | (SUMMARY_RANGE - 1)) + 1;
                words = *self.summary(bin);
            }
            assert_unchecked(words != 0);
            bin + words.trailing_zeros() as usize * WORD_RANGE
        }
    }

    /// The first bin at or after `bin` that has a block, or else the end.
    ///
    /// # Safety
    /// `bin` is at most the end.
    #[inline(always)]
    pub(super) unsafe fn first_from(self, mut bin: Bin) -> Bin {
        // SAFETY: the end's bit is set, so no word after its own is read. If there is a next word, there are several.
        unsafe {
            let mut bits = *self.word(bin) >> (bin / GRANULE % BITS);
            while bits == 0 {
                bin = (bin | (WORD_RANGE - 1)) + 1;
                if HAS_SUMMARY {
                    bin = self.first_word_from(bin);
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
    pub(super) unsafe fn last(self, end: Bin) -> Option<Bin> {
        (0..end + 1).step_by(WORD_RANGE).rev().find_map(|first| {
            let end_bit = if end - first < WORD_RANGE { bit_of(end) } else { 0 };
            // SAFETY: the word is one of the bitmap's.
            Some(first + (unsafe { *self.word(first) } & !end_bit).checked_ilog2()? as usize * GRANULE)
        })
    }

    /// # Safety
    /// `bin` is before the end.
    pub(super) unsafe fn has(self, bin: Bin) -> bool {
        // SAFETY: the caller guarantees that the word is one of the bitmap's.
        unsafe { *self.word(bin) & bit_of(bin) != 0 }
    }

    /// Whether the word that `bin` begins, if it begins one, agrees with its summary, and with the `end` if that is in it.
    ///
    /// # Safety
    /// `end` is the end, and `bin` is at most that.
    pub(super) unsafe fn word_agrees(self, bin: Bin, end: Bin) -> bool {
        if !bin.is_multiple_of(WORD_RANGE) {
            return true;
        }
        // SAFETY: the word is one of the bitmap's, and so is its summary if there are any.
        let (word, summary) =
            unsafe { (*self.word(bin), Self::is_summarised(end).then(|| *self.summary(bin))) };
        let summary = summary.map(|summary| summary >> (bin / WORD_RANGE % BITS));
        if end - bin < WORD_RANGE {
            word >> (end / GRANULE % BITS) == 1 && summary.is_none_or(|words| words == 1)
        } else {
            summary.is_none_or(|words| (words & 1 == 1) == (word != 0))
        }
    }
}
