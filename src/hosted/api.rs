//! The public methods of `SnugAlloc`, and `GlobalAlloc`.

use super::SnugAlloc;
use super::instance::all_locks::AllLocks;
use super::life::purger;
use super::life::setup::link_hooks;
use super::report::stats::Usage;
use super::thread::with_local;
use crate::support::corruption::Corruption;
use crate::support::stats::Stats;
use core::alloc::{GlobalAlloc, Layout};
use core::fmt;

impl SnugAlloc {
    /// Gives all idle memory back to the system now, and tells how many bytes that was.
    ///
    /// Every thread's cache is emptied first, and slabs give up the pages in which no block is live.
    pub fn trim(&self) -> usize {
        // SAFETY: it is this thread's `Local`.
        with_local(|local| unsafe { self.trim_on(local) })
    }

    /// Starts a thread that gives idle memory back to the system when the program makes no calls at all. Without it,
    /// that is done during later calls. Setting `SNUG_PURGE_THREAD=1` in the environment does the same.
    ///
    /// One thread serves every `SnugAlloc` in the process, and a second call does nothing. It gets no signals, and
    /// the child of a `fork` gets one too.
    ///
    /// ```
    /// snugalloc::SnugAlloc::start_purging_thread()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// The system cannot start a thread.
    pub fn start_purging_thread() -> std::io::Result<()> {
        // The hooks start the thread again after a `fork`, and stop it before this code is unloaded.
        link_hooks();
        purger::start()
    }

    /// How the memory is spent. O(pages + cached blocks), during which other threads can use only their caches.
    ///
    /// The total is address space, most of which may be untouched: [`Stats::resident`] tells what the rest is for.
    /// Blocks in caches count as free. The peak is that of the pages given to blocks and slabs.
    /// A block of over 4 MiB, or 1 MiB with 32 bits, gets a mapping of its own, so the largest free block is larger
    /// only if a freed mapping is kept.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let of =
            |locks: AllLocks| locks.stats_if_lost().unwrap_or_else(|| locks.with_resident(locks.stats()));
        self.lock_all().map(of).unwrap_or_default()
    }

    /// The bytes of the pages that may be resident: in use, or idle and not yet given back. This is what
    /// [`with_limit`](Self::with_limit) bounds. O(1).
    #[must_use]
    pub fn held_bytes(&self) -> usize {
        self.instance().map_or(0, |instance| instance.backend.budget.held())
    }

    /// Not public API: it is for the C library's `mallinfo`.
    #[doc(hidden)]
    #[must_use]
    pub fn usage(&self) -> Usage {
        self.lock_all().map(|locks| locks.usage()).unwrap_or_default()
    }

    /// Verifies every header and slab, the lists of free blocks, the page tables, this thread's cache and the totals.
    /// With the feature `hardened` it also reads all freed memory. O(blocks), while other threads wait as for
    /// [`stats`](Self::stats).
    ///
    /// # Errors
    /// The first damage found. Its offset counts from the start of its chunk.
    pub fn check(&self) -> Result<(), Corruption> {
        // The thread's storage comes first: on some systems, its first use calls their malloc.
        with_local(|local| self.lock_all().map_or(Ok(()), |locks| locks.check(local.find(locks.instance))))
    }
}

// SAFETY: blocks are disjoint and fit their layouts, and no call unwinds.
unsafe impl GlobalAlloc for SnugAlloc {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.allocate(layout)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.allocate_zeroed(layout)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live block that has this layout.
        unsafe { self.deallocate(ptr, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller gives a live block that has this layout, and a new size that is not zero.
        unsafe { self.reallocate(ptr, layout, new_size) }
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
