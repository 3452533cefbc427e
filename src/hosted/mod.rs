//! `SnugAlloc`, the allocator for a whole process. Each module uses only those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `calls`, `caller` | The fast paths; the slow paths |
//! | `check`, `page_map`, `survey` | Looking at everything under every lock |
//! | `local`, `fork` | A thread's life; a process's split |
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
mod shards;
mod slab;
mod space;
mod store;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use class::PAGE;
pub use local::Local;
pub(crate) use page_map::{BlockState, PageMap, Span, SpanKind};

use crate::heap::{Corruption, Stats};
use crate::lock::sync::Word;
use crate::os::memory;
use central::Central;
use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use survey::Survey;

/// Stands for an allocator that has not been used. No [`Local`] ever has it as its owner.
const UNUSED: usize = 1;

/// The allocator for a whole process: it grows as needed, caches blocks for each thread, and gives idle
/// memory back to the system. It starts no thread, and takes no block from the system's malloc.
///
/// Dropping a value trims it. Blocks that are still live, and under 1 MiB of address space, stay mapped;
/// other threads' caches go back when those threads end.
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
    /// The address of the [`Central`], or [`UNUSED`].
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
    /// memory is freed.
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
        SnugAlloc { central: Word::new(UNUSED), limit: bytes }
    }

    #[inline]
    fn existing(&self) -> Option<&'static Central> {
        // Acquire: the value was made before its address was stored.
        let address = self.central.load(Acquire);
        // SAFETY: any other address is that of a `Central`.
        (address != UNUSED).then(|| unsafe { Central::at(address) })
    }

    #[inline]
    fn central(&self) -> Option<&'static Central> {
        self.existing().or_else(|| self.set_up())
    }

    /// Threads that race here each map a value. One wins, and none waits.
    #[cold]
    fn set_up(&self) -> Option<&'static Central> {
        let address = Central::map(self.limit)?;
        // Release: see `existing`, through which a loser acquires the winner's value.
        let publish = || self.central.compare_exchange(UNUSED, address, Release, Relaxed).is_ok();
        #[cfg(all(unix, not(all(test, loom))))]
        let publish = || fork::enlist(address, publish);
        if !publish() {
            // SAFETY: nobody else has heard of the mapping.
            unsafe {
                memory::unmap(address..address + size_of::<Central>().next_multiple_of(memory::page_size()))
            };
        }
        self.existing()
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
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.existing().map(|central| Survey::new(central).stats()).unwrap_or_default()
    }

    /// The bytes of the pages that may be resident: in use, or idle and not yet given back. This is what
    /// [`with_limit`](Self::with_limit) bounds. O(1).
    #[must_use]
    pub fn held_bytes(&self) -> usize {
        self.existing().map_or(0, |central| central.store.ledger.used() + central.store.ledger.idle())
    }

    /// Verifies every page's descriptor, the lists of slabs, this thread's cache and the totals. With the
    /// feature `hardened` it also reads all freed memory. Other threads wait as for [`stats`](Self::stats).
    ///
    /// # Errors
    /// The first damage found. Its offset counts from the start of its 32 MiB chunk.
    pub fn check(&self) -> Result<(), Corruption> {
        let check = |central| local::with(|local| Survey::new(central).check(local.find(central)));
        self.existing().map_or(Ok(()), check)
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
        if let Some(central) = self.existing() {
            local::with(|local| local.find(central).and_then(|_| local.retire_first()));
            central.is_dropped.store(true, Relaxed);
            self.trim();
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
