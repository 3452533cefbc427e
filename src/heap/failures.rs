//! Counting the requests that fail, with the feature `failures`.

use core::fmt;

/// Whether the build counts them.
pub(crate) const COUNTS_FAILURES: bool = cfg!(feature = "failures");

/// The requests that a heap could not serve. It needs the feature `failures`.
///
/// ```
/// # #[cfg(feature = "failures")] {
/// let heap = snugalloc::StaticHeap::<1024>::new();
/// assert!(heap.c_malloc(5000).is_err() && heap.c_malloc(2000).is_err());
/// assert_eq!((heap.failures().count, heap.failures().largest), (2, 5000));
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Failures {
    /// How many allocations and reallocations have failed. It stops at `usize::MAX`.
    pub count: usize,
    /// The most bytes that one of them asked for.
    pub largest: usize,
}

impl fmt::Display for Failures {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "failed    {} requests, largest {}", self.count, self.largest)
    }
}

/// A heap's [`Failures`]. It takes no room in a build that does not count them.
pub(super) struct Tally([Failures; COUNTS_FAILURES as usize]);

impl Tally {
    pub(super) const ZERO: Tally = Tally([Failures { count: 0, largest: 0 }; _]);

    /// Counts a request for `size` bytes.
    #[inline(always)]
    pub(super) fn add(&mut self, size: usize) {
        if let Some(failures) = self.0.first_mut() {
            *failures =
                Failures { count: failures.count.saturating_add(1), largest: failures.largest.max(size) };
        }
    }

    #[cfg(feature = "failures")]
    pub(super) fn get(&self) -> Failures {
        self.0[0]
    }
}
