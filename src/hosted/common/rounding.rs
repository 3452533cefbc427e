//! What the estimate of rounding is made from. No block records the size that was asked for, and a hit in a cache
//! counts nothing. So each class has a number of blocks, and a mean of what its last misses were rounded up by.

use super::size_class::{Class, Label, SMALL_COUNT};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A request has this part of a say in its class's mean, and the mean is kept in such parts of a byte.
const SAY: u32 = 32;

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
    #[inline(always)]
    pub(crate) fn note(&self, label: Label, bytes: usize) {
        let (mean, bytes) = (&self.0[label.index()], bytes as u32);
        let new = match mean.load(Relaxed).checked_sub(1) {
            Some(old) => (old - (old + SAY / 2) / SAY).wrapping_add(bytes),
            None => bytes.wrapping_mul(SAY),
        };
        mean.store(new.wrapping_add(1) % (1 << 30), Relaxed);
    }

    /// What that many `blocks` were rounded up by, if there has been a request.
    pub(crate) fn of(&self, label: Label, blocks: usize) -> Option<usize> {
        let mean = (self.0[label.index()].load(Relaxed).checked_sub(1)? + SAY / 2) / SAY;
        Some(blocks.saturating_mul(mean as usize))
    }
}
