//! Estimating the bytes lost to rounding. No block records the size that was asked for, and a hit in a cache counts
//! nothing. So each class has a count of blocks, and a moving average of what its misses were rounded up by.

use super::size_class::{Class, Label, SMALL_COUNT};
use crate::support::sync::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// A moving average covers at least two to the power of this many requests, so that one unusual size moves it little.
const LEAST_WINDOW_BITS: u32 = 5;
/// The average is a fixed-point number with 16 bits of fraction, so that one request in a long window still moves it.
const SCALE: u32 = 1 << 16;

/// The blocks of an arena that are in no whole slab. All zeros is none. The counts wrap.
pub(crate) struct Census {
    with_header: [u32; Label::COUNT],
    survivors: [u32; SMALL_COUNT],
}

impl Census {
    #[inline(always)]
    pub(crate) fn count(&mut self, label: Label, change: i32) {
        self.with_header[label.index()] = self.with_header[label.index()].wrapping_add_signed(change);
    }

    #[inline]
    pub(crate) fn count_survivors(&mut self, class: Class, change: i32) {
        self.survivors.get_mut(class.index()).into_iter().for_each(|it| *it = it.wrapping_add_signed(change));
    }

    pub(crate) fn with_header(&self, label: Label) -> usize {
        self.with_header[label.index()] as usize
    }

    pub(crate) fn survivors(&self, label: Label) -> usize {
        self.survivors.get(label.index()).map_or(0, |&count| count as usize)
    }
}

/// For each label, one more than the mean; or zero before its first request. Relaxed, and changed with no lock: a
/// request that is lost in a race does no harm.
#[repr(align(64))]
pub(crate) struct Slack([AtomicU32; Label::COUNT]);

impl Slack {
    /// Adds a request that was rounded up by `bytes` to the average of its class, with a weight of one in two to the
    /// power of `window_bits`. A caller that does not know how many requests the live blocks stand for passes zero.
    #[inline(always)]
    pub(crate) fn note(&self, label: Label, bytes: usize, window_bits: u32) {
        let shift = window_bits.clamp(LEAST_WINDOW_BITS, u32::BITS - 1);
        let (mean, sample) = (&self.0[label.index()], bytes.min(u16::MAX.into()) as u32 * SCALE);
        let new = match mean.load(Relaxed).checked_sub(1) {
            Some(old) => old - (old >> shift) + (sample >> shift),
            None => sample,
        };
        mean.store(new.wrapping_add(1), Relaxed);
    }

    /// What that many `blocks` were rounded up by, if there has been a request.
    pub(crate) fn of(&self, label: Label, blocks: usize) -> Option<usize> {
        let mean = self.0[label.index()].load(Relaxed).checked_sub(1)?.saturating_add(SCALE / 2) / SCALE;
        Some(blocks.saturating_mul(mean as usize))
    }
}
