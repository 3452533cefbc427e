//! What a thread keeps of the profile that it last took part in.

use crate::hosted::cache::Cache;
use crate::hosted::profile::filter::Filter;
use core::cell::Cell;
use core::ptr::NonNull;

/// All zeros means that it has taken part in none. The cache and the filter are used only by a caller that has borrowed
/// the profile's allocator. A [`Shortcut`](super::Shortcut) reads the first two words.
///
/// Invariants: the key is zero, or else is `profile`, and then there is a cache. The filter is that profile's.
#[repr(C)]
pub(in crate::hosted) struct Sampling {
    /// The profile's id if the thread has a cache in that allocator, or else zero.
    key: Cell<usize>,
    cache: Cell<Option<NonNull<Cache>>>,
    /// The bytes that it may yet allocate without a sample. Below zero, one is due.
    distance: Cell<isize>,
    filter: Cell<Filter>,
    profile: Cell<usize>,
    /// Whether its blocks are the profiler's own for now.
    pub(in crate::hosted) is_exempt: Cell<bool>,
}

impl Sampling {
    pub(super) const fn new() -> Self {
        Sampling {
            key: Cell::new(0),
            cache: Cell::new(None),
            distance: Cell::new(0),
            filter: Cell::new(Filter::NONE),
            profile: Cell::new(0),
            is_exempt: Cell::new(false),
        }
    }

    fn is_sound(&self) -> bool {
        self.key.get() == 0 || (self.key.get() == self.profile.get() && self.cache.get().is_some())
    }

    /// Its address, from which a shortcut may then go back to it.
    pub(super) fn expose(&self) -> usize {
        core::ptr::from_ref(self).expose_provenance()
    }

    pub(in crate::hosted) fn has_joined(&self, profile: usize) -> bool {
        self.profile.get() == profile
    }

    pub(in crate::hosted) fn join(&self, profile: usize, filter: Filter, distance: usize) {
        self.expose();
        self.set_cache(None);
        self.filter.set(filter);
        self.set_distance(distance);
        self.profile.set(profile);
    }

    /// `cache` is this thread's in the allocator whose profile it has joined.
    #[inline]
    pub(in crate::hosted) fn set_cache(&self, cache: Option<&'static Cache>) {
        if let Some(cache) = cache {
            self.cache.set(Some(cache.into()));
        }
        self.key.set(cache.map_or(0, |_| self.profile.get()));
    }

    pub(in crate::hosted) fn set_distance(&self, distance: usize) {
        self.distance.set(distance.try_into().unwrap_or(isize::MAX));
    }

    /// Counts a request of up to `isize::MAX` bytes, and tells whether it passes without a sample.
    #[inline(always)]
    pub(in crate::hosted) fn lets_pass(&self, size: usize) -> bool {
        self.distance.set(self.distance.get().wrapping_sub_unsigned(size));
        self.distance.get() >= 0
    }

    /// Counts a request, unless it has been counted and has not passed. If it is to be sampled, a new distance is due.
    #[inline(always)]
    pub(in crate::hosted) fn is_due(&self, size: usize) -> bool {
        self.distance.set(self.distance.get().saturating_sub_unsigned(size.max(1)));
        self.distance.get() < 0
    }

    /// Only a caller that has borrowed the allocator whose profile the thread has joined may query the filter.
    #[inline(always)]
    pub(in crate::hosted) fn filter(&self) -> Filter {
        self.filter.get()
    }

    /// The thread's cache, if `gate`, which is an id from an allocator that the caller has borrowed, is its profile's.
    #[inline(always)]
    pub(in crate::hosted) fn cache_at(&self, gate: usize) -> Option<&'static Cache> {
        debug_assert!(gate != 0 && self.is_sound());
        // SAFETY: no id is zero, and a cache lasts until its thread retires it or its allocator is dropped.
        (self.key.get() == gate).then(|| unsafe { self.cache.get().unwrap_unchecked().as_ref() })
    }
}
