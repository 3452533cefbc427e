//! Exempting a thread from every allocator's limit while it writes a profile.
//!
//! A profile is most wanted when memory is nearly used up. Writing one allocates through libraries that abort if a
//! request fails, so those requests must not fail. Nor may they take the room that other threads have left.

use crate::support::sync::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// The blocks that exempt threads have of one allocator. It counts their bytes and not their pages, which they share
/// with other threads. Relaxed: a request that is about to fail takes every lock, and so sees the count of each block.
///
/// Invariants: only exempt threads add to the counts, and both return to zero once the last of those is done. In the
/// child of a `fork` another thread's writing is never done, so its blocks stay, and with them the allowance.
pub(crate) struct Exempt {
    bytes: AtomicUsize,
    /// The most that they have been. Pages stay taken for longer than most of their blocks do.
    most: AtomicUsize,
}

impl Exempt {
    pub(super) const fn new() -> Self {
        Exempt { bytes: AtomicUsize::new(0), most: AtomicUsize::new(0) }
    }

    /// What other threads may use beyond `limit`: the exempt blocks' peak, plus an eighth of `limit` for fragmentation.
    #[inline]
    pub(super) fn allowance(&self, limit: usize) -> usize {
        match self.most.load(Relaxed) {
            0 => 0,
            most => most.saturating_add(limit / 8),
        }
    }

    /// Notes that a block had `before` bytes, and has `after`.
    pub(crate) fn change(&self, before: usize, after: usize) {
        debug_assert!(is_exempt());
        let changed = |bytes: usize| bytes.saturating_sub(before).saturating_add(after);
        let old = self.bytes.fetch_update(Relaxed, Relaxed, |bytes| Some(changed(bytes)));
        self.most.fetch_max(old.map_or(0, changed), Relaxed);
    }

    /// Counts whatever is left against the limit, unless another thread has become exempt.
    #[cfg(has_sampler)]
    pub(super) fn end(&self) {
        if !threads::are_any() {
            self.bytes.store(0, Relaxed);
            self.most.store(0, Relaxed);
        }
    }
}

/// Whether this thread is exempt now.
#[inline(always)]
pub(crate) fn is_exempt() -> bool {
    cfg_select! {
        has_sampler => threads::includes_this(),
        _ => false,
    }
}

#[cfg(has_sampler)]
pub(crate) mod threads {
    use super::{AtomicUsize, Relaxed};
    use core::cell::Cell;

    /// The exempt threads. While there is none, nobody asks for the thread-local variable, which in a library may
    /// allocate. Relaxed: a thread needs to see only its own change.
    static COUNT: AtomicUsize = AtomicUsize::new(0);

    std::thread_local! {
        static IS_EXEMPT: Cell<bool> = const { Cell::new(false) };
    }

    pub(super) fn are_any() -> bool {
        COUNT.load(Relaxed) > 0
    }

    #[inline(never)]
    pub(super) fn includes_this() -> bool {
        are_any() && IS_EXEMPT.get()
    }

    /// Runs `work`, which must not switch stacks, with this thread exempt. Then, if no other thread is, it calls
    /// `when_all_are_done`.
    #[inline(never)]
    pub(crate) fn exempting_this<T>(work: impl FnOnce() -> T, when_all_are_done: fn()) -> T {
        struct End(fn());
        impl Drop for End {
            fn drop(&mut self) {
                IS_EXEMPT.set(false);
                if COUNT.fetch_sub(1, Relaxed) == 1 {
                    self.0();
                }
            }
        }
        IS_EXEMPT.set(true);
        COUNT.fetch_add(1, Relaxed);
        let _end = End(when_all_are_done);
        work()
    }
}
