//! A remote flush: taking the blocks of other threads' caches, which may be in use at that very moment. `stack.rs` says
//! why that is sound. The flushing thread holds the lock of the list of caches, so there is one at a time, and the
//! caches stay mapped.

use super::Cache;
use super::stack::{self, block_in};
use crate::hosted::arena::homes::Home;
use crate::hosted::backend::router::Backend;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::Class;
use crate::os::{Guard, Hold, Taker, fence, wait};
use core::sync::atomic::Ordering::Relaxed;

/// The most caches that one fence serves, and the most blocks that go back at once. Both arrays are on the call stack,
/// which may be a fiber's small one.
pub(crate) const GROUP: usize = 32;

impl Cache {
    /// Locks the cache, or gives up if it stays locked: its owner may be in a signal handler that waits for us.
    pub(super) fn lock_remotely(&self, is_patient: bool) -> Option<Guard<'_, ()>> {
        let may_open =
            is_patient && self.thread.load(Relaxed) != 0 && !self.lock.is_taken_by(Taker::ThisThread);
        let retry = |round: u32| {
            wait::pause(round);
            self.lock.try_lock()
        };
        self.lock.try_lock().or_else(|| (0..wait::BRIEF).take_while(|_| may_open).find_map(retry))
    }

    /// Whether the owner has not checked the clock in this epoch, nor in the last.
    pub(crate) fn is_asleep(&self, backend: &Backend) -> bool {
        backend.epochs.current().wrapping_sub(self.epoch.load(Relaxed)) > 1
    }

    /// Makes every pop fail, and every push: the owner's next free then checks for a double free. The lock is held.
    fn mark(&self) {
        self.was_flushed.store(true, Relaxed);
        for class in Class::all() {
            self.stack(class).limit.store(0, Relaxed);
            stack::mark(self.filled(class));
        }
    }

    /// Has the owner's next call take the slow path, unless it is in the middle of one that does. It keeps its blocks.
    #[cfg(has_sampler)]
    pub(crate) fn close_fast_paths(&self) {
        self.lock_remotely(true).inspect(|_| self.mark());
    }

    /// Gives the marked blocks to `backend`.
    ///
    /// # Safety
    /// `backend` is the cache's allocator's. The cache has been locked since it was marked, and a heavy fence has followed.
    unsafe fn claim(&self, backend: &Backend) {
        let group = [const { Slot::new(0) }; GROUP];
        for class in Class::all() {
            for slots in self.filled(class).chunks(GROUP) {
                let mut count = 0;
                stack::claim(slots, |block| {
                    group[count % GROUP].store(block, Relaxed);
                    count += 1;
                });
                if count > 0 {
                    // SAFETY: the blocks are this thread's now. Cached ones suit their class, and are unused.
                    unsafe { backend.give_many(Home(None), class, &group[..count.min(GROUP)]) };
                }
            }
        }
    }
}

/// Caches that are marked and locked, and wait for the fence.
pub(crate) struct RemoteFlush<'a> {
    backend: &'a Backend,
    marked: [Option<(&'a Cache, Guard<'a, ()>)>; GROUP],
}

impl<'a> RemoteFlush<'a> {
    /// # Safety
    /// Every cache that is added is one of the allocator of `backend`, and the lock of its list of caches is held for
    /// as long as the value lives.
    pub(crate) unsafe fn new(backend: &'a Backend) -> Self {
        RemoteFlush { backend, marked: [const { None }; GROUP] }
    }

    /// Marks the blocks of `cache` if they come to at least `least` bytes, and tells how many it marked. A cache that
    /// has been flushed before and is still empty stops being active.
    pub(crate) fn add(&mut self, cache: &'a Cache, least: usize, is_patient: bool) -> usize {
        let Some(guard) = cache.lock_remotely(is_patient) else { return 0 };
        let counts =
            Class::all().map(|class| (class, cache.filled(class).iter().filter_map(block_in).count()));
        let (blocks, bytes) = counts
            .fold((0, 0), |(blocks, bytes), (class, count)| (blocks + count, bytes + count * class.size()));
        let has_stayed_empty = blocks == 0 && cache.was_flushed();
        if has_stayed_empty {
            cache.is_active.store(false, Relaxed);
        } else if bytes < least || (blocks > 0 && !fence::has_heavy()) {
            return 0;
        }
        self.backend.quota.release(0, &cache.is_sharer);
        cache.mark();
        if blocks > 0 {
            if self.marked[GROUP - 1].is_some() {
                self.finish();
            }
            self.marked.iter_mut().find(|place| place.is_none()).map(|place| place.insert((cache, guard)));
        }
        blocks
    }

    /// Makes the heavy fence and takes the marked blocks. If the system refuses the fence, they stay with their owners.
    pub(crate) fn finish(&mut self) {
        let is_fenced = self.marked[0].is_some() && fence::heavy();
        for (cache, _guard) in self.marked.iter_mut().map_while(Option::take).filter(|_| is_fenced) {
            // SAFETY: the cache is of this backend's allocator, its guard is the one that it was marked under, and the
            // fence has been made.
            unsafe { cache.claim(self.backend) };
        }
    }
}
