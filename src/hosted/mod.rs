//! `SnugAlloc`, the allocator for a whole process. It owns all that it maps, and touches the core, `os` and `support`.
//!
//! This file has the value itself, a few words that lead to its instance. `life` and the layers above it work on
//! that value; those below know only the instance or its parts.

#[macro_use]
mod invariant;

mod api;
mod arena;
mod backend;
mod cache;
mod chunks;
mod common;
mod compact;
mod gates;
#[cfg(has_guard)]
mod guarded;
mod instance;
mod large;
mod life;
mod ops;
#[cfg(has_sampler)]
pub(crate) mod profile;
#[cfg(has_sampler)]
pub(crate) mod profiling;
mod report;
mod sized_id;
mod small;
#[cfg(test)]
mod tests;
mod thread;

pub(crate) use arena::block::header_before;
pub use cache::meter::ThreadBytes;
pub use compact::Compact;
pub(crate) use life::setup::link_hooks;
pub use ops::bound::Bound;
pub use report::metrics::Metrics;
pub(crate) use report::page_map::{BlockState, PageMap, PageRange, RangeKind};
pub(crate) use report::page_runs::PageUse;
pub use thread::local::Local;

use crate::support::sync::{AtomicUsize, SyncWord};
use instance::registry::NO_ID;
use sized_id::SizedId;

/// The allocator for a whole process: it grows as needed, caches blocks for each thread, and gives idle
/// memory back to the system. It starts no thread unless asked, and takes no block from the system's malloc.
///
/// Dropping a value, or unloading the library that it is in, gives everything back to the system, whichever
/// threads used it. Only the pages of blocks that are still live stay mapped, and those blocks stay valid.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();
///
/// fn main() {
///     drop(std::hint::black_box(vec![1u8; 3 << 20]));
///     assert!(ALLOCATOR.trim() >= 3 << 20);
/// }
/// ```
pub struct SnugAlloc {
    // Invariants: `id` is `NO_ID` until there is an instance, and from then on is the instance's. `sized_id` is `id`,
    // or leads to no cache.
    /// The id by which a thread knows its cache. Relaxed: a thread that has a cache with that id has acquired the
    /// allocator before.
    id: AtomicUsize,
    sized_id: SizedId,
    shortcut: thread::Shortcut,
    /// The address of the [`Instance`](instance::Instance), or zero.
    instance: SyncWord,
    limit: usize,
    gates: gates::Gates,
}

impl SnugAlloc {
    /// An allocator with no limit. It maps nothing until it is used.
    #[must_use]
    pub const fn new() -> Self {
        Self::with_limit(usize::MAX)
    }

    /// An allocator whose pages, in use or idle, stay within `bytes`. Past that, allocation fails until
    /// memory is freed. Shrinking a block never fails.
    ///
    /// The pages are the system's. The allocator's metadata, up to about 2% of them and 128 KiB a thread, is not
    /// counted. While a profile is written, the limit is higher by what that takes, and by an eighth.
    ///
    /// ```
    /// use std::alloc::{GlobalAlloc, Layout};
    /// let allocator = snugalloc::SnugAlloc::with_limit(1 << 20);
    /// // SAFETY: the size is not zero.
    /// assert!(unsafe { allocator.alloc(Layout::new::<[u8; 2 << 20]>()) }.is_null());
    /// ```
    #[must_use]
    pub const fn with_limit(bytes: usize) -> Self {
        SnugAlloc {
            id: AtomicUsize::new(NO_ID),
            sized_id: SizedId::new(),
            shortcut: thread::Shortcut::new(),
            instance: SyncWord::new(0),
            limit: bytes,
            gates: gates::Gates::new(),
        }
    }
}
