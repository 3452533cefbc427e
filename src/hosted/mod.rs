//! `SnugAlloc`, the allocator for a whole process. Each module uses only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `calls`, `shrink`, `caller` | The fast paths; shrinking with no memory to spare; the slow paths |
//! | `check`, `page_map`, `survey` | Looking at everything under every lock |
//! | `unload`, `local`, `fork` | A library's end; a thread's life; a process's split |
//! | `registry` | All allocators |
//! | `central`, `cache` | The register of threads; one thread's stacks of blocks |
//! | `store` | Which source serves a request; epochs |
//! | `shards`, `slab` | Blocks of the size classes |
//! | `mappings` | Very large blocks |
//! | `pages`, `space` | Runs of pages from all chunks; from one |
//! | `atlas`, `chunk` | From an address to its page's descriptor |
//! | `class`, `ledger`, `ordered`, `page_set` | Tables, counters and containers |

mod atlas;
mod cache;
mod caller;
mod calls;
mod central;
mod check;
mod chunk;
mod class;
#[cfg(all(unix, not(all(test, loom))))]
mod fork;
mod ledger;
mod local;
mod mappings;
mod ordered;
mod page_map;
mod page_set;
mod pages;
mod registry;
mod shards;
mod shrink;
mod slab;
mod space;
mod store;
mod survey;
#[cfg(test)]
mod tests;
mod unload;

pub(crate) use class::PAGE;
pub use local::Local;
pub(crate) use page_map::{BlockState, PageMap, Span, SpanKind};

use crate::heap::{Corruption, Stats};
use crate::lock::sync::Word;
use crate::os::{Hold, Taker, thread};
use central::Central;
use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use registry::{NO_ID, REGISTRY};
use survey::{Survey, Usage};

/// Names the constructor and the destructors, or a C linker could leave them in their archive.
#[inline]
pub(crate) fn link_hooks() {
    #[cfg(all(unix, not(all(test, loom))))]
    core::hint::black_box(&fork::AT_START);
    #[cfg(target_os = "linux")]
    core::hint::black_box((&unload::linux::EARLY, &unload::linux::LAST));
}

/// The allocator for a whole process: it grows as needed, caches blocks for each thread, and gives idle
/// memory back to the system. It starts no thread, and takes no block from the system's malloc.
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
    /// The id by which a thread knows its cache. It and the next are relaxed: a thread that has a cache with that
    /// id has acquired the allocator before.
    id: AtomicUsize,
    /// The same for a free that goes by the block's layout, or [`NO_ID`] while a layout may mislead.
    sized_id: AtomicUsize,
    /// The address of the [`Central`], or zero.
    central: Word,
    limit: usize,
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
    /// Pages are of 16 KiB, and each size class in use takes at least one. The allocator's own records,
    /// from 0.4% to 2% of the pages and up to 64 KiB a thread, are not counted.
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
            sized_id: AtomicUsize::new(NO_ID),
            central: Word::new(0),
            limit: bytes,
        }
    }

    #[inline]
    fn address(&self) -> Option<usize> {
        // Acquire: the value was made before its address was stored.
        Some(self.central.load(Acquire)).filter(|&address| address != 0)
    }

    #[inline]
    fn is_closed(&self) -> bool {
        // SAFETY: the allocator is in use while `self` is borrowed.
        unsafe { unload::is_closed(self.address()) }
    }

    /// The reference is good while `self` is borrowed.
    #[inline]
    fn existing(&self) -> Option<&'static Central> {
        // SAFETY: the address is that of a `Central`, which has not been dismantled unless it is closed.
        self.address()
            .and_then(|address| unsafe { (!unload::is_closed(Some(address))).then(|| Central::at(address)) })
    }

    #[inline]
    fn central(&self) -> Option<&'static Central> {
        self.existing().or_else(|| self.set_up())
    }

    #[cold]
    fn set_up(&self) -> Option<&'static Central> {
        if self.is_closed() {
            return None;
        }
        let mut registry = REGISTRY.lock();
        if self.address().is_none() {
            let address = Central::map(self.limit)?;
            // SAFETY: the allocator is new, and it is dismantled through the registry.
            let id = unsafe { registry.enter(address) };
            self.id.store(id, Relaxed);
            self.sized_id.store(id, Relaxed);
            // Release: see `address`.
            self.central.store(address, Release);
        }
        drop(registry);
        link_hooks();
        // Last, because the C library may allocate here. It is for calls that come before the constructors.
        #[cfg(all(unix, not(all(test, loom))))]
        fork::watch();
        #[cfg(windows)]
        unload::watch();
        self.existing()
    }

    /// Registers the fork handlers now, takes it that no others came before, and has `register` add somebody
    /// else's. Not public API: the C library does so for every registration.
    #[doc(hidden)]
    #[cfg(all(unix, not(all(test, loom))))]
    pub fn register_fork_handlers_before<T>(register: impl FnOnce() -> T) -> T {
        crate::os::runtime::claim_first_handlers();
        fork::watch();
        // glibc may allocate here under a lock that `fork` takes after our handler.
        crate::os::fork::undivided(register)
    }

    /// Whether this is a signal handler, and the call that it interrupted has a lock. Not public API.
    #[doc(hidden)]
    #[must_use]
    pub fn is_interrupted(&self) -> bool {
        self.existing().is_some_and(|central| central.is_taken_by(Taker::ThisCall))
    }

    /// The allocator, if all of it can be looked at.
    fn at_rest(&self) -> Option<&'static Central> {
        self.existing().filter(|_| !self.is_interrupted())
    }

    /// Gives all idle memory back to the system now, and tells how many bytes that was.
    ///
    /// This thread's cache is emptied first. Other threads empty theirs within their next few hundred calls.
    pub fn trim(&self) -> usize {
        // SAFETY: it is this thread's `Local`.
        local::with(|local| unsafe { self.trim_on(local) })
    }

    /// How the memory is spent. O(pages), during which other threads can use only their caches.
    ///
    /// The total is address space, most of which may be untouched: see [`held_bytes`](Self::held_bytes).
    /// Blocks in caches count as free. The peak is that of the pages given to blocks and size classes.
    /// A block of over 4 MiB gets a mapping of its own, so the largest free block is larger only if a freed
    /// mapping is kept.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.at_rest().map(|central| Survey::new(central).stats()).unwrap_or_default()
    }

    /// The bytes of the pages that may be resident: in use, or idle and not yet given back. This is what
    /// [`with_limit`](Self::with_limit) bounds. O(1).
    #[must_use]
    pub fn held_bytes(&self) -> usize {
        self.existing().map_or(0, |central| central.store.ledger.used() + central.store.ledger.idle())
    }

    /// Not public API: it is for the C library's `mallinfo`.
    #[doc(hidden)]
    #[must_use]
    pub fn usage(&self) -> Usage {
        self.at_rest().map(|central| Survey::new(central).usage()).unwrap_or_default()
    }

    /// Verifies every page's descriptor, the lists of slabs, this thread's cache and the totals. With the
    /// feature `hardened` it also reads all freed memory. Other threads wait as for [`stats`](Self::stats).
    ///
    /// # Errors
    /// The first damage found. Its offset counts from the start of its 32 MiB chunk.
    pub fn check(&self) -> Result<(), Corruption> {
        let check = |central| local::with(|local| Survey::new(central).check(local.find(central)));
        self.at_rest().map_or(Ok(()), check)
    }
}

// SAFETY: blocks are disjoint and fit their layouts, and no call unwinds.
unsafe impl GlobalAlloc for SnugAlloc {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: it is this thread's `Local`.
        local::with(|local| unsafe { self.allocate_on(local, layout.size(), layout.align()) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: it is this thread's `Local`.
        local::with(|local| unsafe { self.allocate_zeroed_on(local, layout.size(), layout.align()) })
    }

    #[inline(always)]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise, and it is this thread's `Local`.
        local::with(|local| unsafe { self.deallocate_on(local, ptr, layout.size(), layout.align()) });
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise, and it is this thread's `Local`.
        local::with(|local| unsafe {
            self.reallocate_on(local, ptr, Some(layout.size()), new_size, layout.align())
        })
    }
}

impl Drop for SnugAlloc {
    fn drop(&mut self) {
        // The caches of threads that were killed may be half changed, and the process is ending anyway.
        if let Some(address) = self.address().filter(|_| !self.is_closed() && !thread::others_were_killed()) {
            // SAFETY: the allocator is in the registry, and every borrow of `self` has ended.
            unsafe { registry::dismantle(address) };
        }
    }
}

impl Default for SnugAlloc {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SnugAlloc {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SnugAlloc").field("held_bytes", &self.held_bytes()).finish_non_exhaustive()
    }
}
