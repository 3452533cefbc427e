//! A bit for each bin, set while the bin has a block. One more bit, the *end*, follows the last. It is always set, and
//! so stops every search.

use crate::heap::block::GRANULE;
use crate::support::config::AVOIDS_BRANCHES;
use core::hint::assert_unchecked;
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
/// The most bits, with the end.
pub(super) const CAPACITY: usize = BITS * if HAS_SUMMARY { BITS } else { 8 };

#[inline(always)]
fn bit_of(bin: Bin) -> Word {
    1 << (bin / GRANULE % BITS)
}

pub(super) struct Bitmap {
    words: usize,
    /// Bit `i` is set when word `i` is not zero.
    summary: [Word; HAS_SUMMARY as usize],
}

impl Bitmap {
    pub(super) const NONE: Bitmap = Bitmap { words: 0, summary: [0; _] };

    /// The room for `count` bins and the end. It is the same on every processor.
    pub(super) const fn size_for(count: usize) -> usize {
        (count / 64 + 1) * 8
    }

    /// # Safety
    /// There are fewer bins than [`CAPACITY`] before the `end`. `words` is aligned to 8, and the bytes for that many
    /// there are zero, exposed, and ours for as long as the value lives.
    #[inline(always)]
    pub(super) unsafe fn new(words: usize, end: Bin) -> Self {
        let bitmap = Bitmap { words, summary: [1 << (end / WORD_RANGE); _] };
        // SAFETY: the caller's promise.
        unsafe { bitmap.word(end).write(bit_of(end)) };
        bitmap
    }

    pub(super) fn address(&self) -> usize {
        self.words
    }

    #[inline(always)]
    fn word(&self, bin: Bin) -> *mut Word {
        ptr::with_exposed_provenance_mut::<Word>(self.words).wrapping_add(bin / WORD_RANGE)
    }

    /// # Safety
    /// `bin` is before the end.
    #[inline(always)]
    pub(super) unsafe fn set(&mut self, bin: Bin) {
        // SAFETY: the caller's promise.
        let word = unsafe { &mut *self.word(bin) };
        if let (Some(summary), 0) = (self.summary.first_mut(), *word) {
            core::hint::cold_path();
            *summary |= 1 << (bin / WORD_RANGE);
        }
        *word |= bit_of(bin);
    }

    /// # Safety
    /// `bin` is before the end.
    #[inline(always)]
    pub(super) unsafe fn clear_if(&mut self, bin: Bin, is_empty: bool) {
        if !AVOIDS_BRANCHES && !is_empty {
            return;
        }
        // SAFETY: the caller's promise.
        let word = unsafe { &mut *self.word(bin) };
        *word &= !(Word::from(is_empty) << (bin / GRANULE % BITS));
        if let (Some(summary), 0) = (self.summary.first_mut(), *word) {
            core::hint::cold_path();
            *summary &= !(1 << (bin / WORD_RANGE));
        }
    }

    /// The first bin at or after `bin` that has a block, or else the end.
    ///
    /// # Safety
    /// `bin` is at most the end.
    #[inline(always)]
    pub(super) unsafe fn first_from(&self, mut bin: Bin) -> Bin {
        // SAFETY: the end's bit is set, so no word after its own is read, and the summary always has a later word.
        unsafe {
            let mut bits = *self.word(bin) >> (bin / GRANULE % BITS);
            while bits == 0 {
                bin = (bin | (WORD_RANGE - 1)) + 1;
                if let Some(summary) = self.summary.first() {
                    let later = summary >> (bin / WORD_RANGE);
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
        let mut summary: Word = 0;
        let words_agree = (0..=end).step_by(WORD_RANGE).all(|first| {
            // SAFETY: the word is one of the bitmap's.
            let word = unsafe { *self.word(first) };
            summary |= Word::from(word != 0) << (first / WORD_RANGE);
            (first..first + WORD_RANGE).step_by(GRANULE).all(|bin| {
                let expected = if bin < end { is_filled(bin) } else { Some(bin == end) };
                expected.is_none_or(|is_set| is_set == (word & bit_of(bin) != 0))
            })
        });
        words_agree && self.summary.iter().all(|&own| own == summary)
    }
}
