//! Every mapped cache of an allocator, linked so that their bytes can be added up with no lock.
//!
//! A reader holds up no call. While there is one, a cache that would have been unmapped is kept for another thread. So
//! is every cache in the child of a `fork` that has left a reader behind.

use super::Cache;
use crate::hosted::common::size_class::Class;
use crate::os::wait;
use crate::support::sync::SyncWord;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// It is set in the count of readers while a cache is being taken out.
const UNLINKING: usize = 1 << (usize::BITS - 1);

/// All zeros is an empty chain.
///
/// Invariants: every cache in it is mapped, and the links are mutual.
pub(crate) struct Chain {
    /// Acquire and release: a cache is mapped and linked before a reader comes to it.
    first: SyncWord,
    /// Acquire and release: as for a lock that readers share, and that a writer only ever tries.
    readers: SyncWord,
}

/// # Safety
/// `address` is zero, or that of a cache which stays mapped while the result is used.
unsafe fn cache_at<'a>(address: usize) -> Option<&'a Cache> {
    // SAFETY: the caller guarantees that the cache is mapped.
    unsafe { ptr::with_exposed_provenance::<Cache>(address).as_ref() }
}

impl Chain {
    /// # Safety
    /// The lock of the list of caches is held. `cache` is in no chain, and stays mapped until it has been taken out.
    pub(super) unsafe fn link(&self, cache: &Cache) {
        let (address, first) = (ptr::from_ref(cache).addr(), self.first.load(Relaxed));
        cache.links.next.store(first, Relaxed);
        cache.links.previous.set(0);
        // SAFETY: a cache in the chain is mapped, and under the lock none leaves it.
        unsafe { cache_at(first) }.inspect(|next| next.links.previous.set(address));
        self.first.store(address, Release);
    }

    /// Takes `cache` out unless there is a reader, and tells whether it has.
    ///
    /// # Safety
    /// The lock of the list of caches is held, and `cache` is in this chain.
    pub(super) unsafe fn try_unlink(&self, cache: &Cache) -> bool {
        if self.readers.compare_exchange(0, UNLINKING, Acquire, Relaxed).is_err() {
            return false;
        }
        let (previous, next) = (cache.links.previous.get(), cache.links.next.load(Relaxed));
        // SAFETY: both are in the chain, or zero.
        unsafe {
            cache_at(previous).map_or(&self.first, |previous| &previous.links.next).store(next, Release);
            cache_at(next).inspect(|next| next.links.previous.set(previous));
        }
        self.readers.fetch_sub(UNLINKING, Release);
        true
    }

    /// The bytes in all caches, by their classes. It is zero for a signal handler that has interrupted an unlinking.
    pub(crate) fn cached_bytes(&self) -> usize {
        self.readers.fetch_add(1, Acquire);
        let is_whole = |round: u32| self.readers.load(Acquire) < UNLINKING || (wait::pause(round), false).1;
        let first = if (0..wait::BRIEF).any(is_whole) { self.first.load(Acquire) } else { 0 };
        // SAFETY: a cache in the chain is mapped, and none leaves it while there is a reader.
        let caches = core::iter::successors(unsafe { cache_at(first) }, |it| unsafe {
            cache_at(it.links.next.load(Relaxed))
        });
        let bytes_in =
            |cache: &Cache| Class::all().map(|class| cache.height_of(class) * class.size()).sum::<usize>();
        let bytes = caches
            .filter(|it| it.is_active() && !it.was_flushed())
            .map(bytes_in)
            .fold(0, usize::saturating_add);
        self.readers.fetch_sub(1, Release);
        bytes
    }
}
