//! The public methods of `SnugAlloc`, and `GlobalAlloc`.

use super::SnugAlloc;
use super::cache::meter::ThreadBytes;
use super::instance::Instance;
use super::life::setup::link_hooks;
use super::life::{purger, settings};
use super::report::metrics::Metrics;
use super::report::stats::Usage;
use super::thread::with_local;
use crate::settings::Setting;
use crate::support::corruption::Corruption;
use crate::support::stats::Stats;
use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ptr::NonNull;
use core::time::Duration;
use std::io::{self, ErrorKind};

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
    pub fn start_purging_thread() -> io::Result<()> {
        // The hooks start the thread again after a `fork`, and stop it before this code is unloaded.
        link_hooks();
        purger::start()
    }

    /// Changes a setting, at any time and from any thread. Memory that a lower limit leaves no room for goes back now.
    ///
    /// # Errors
    /// The system has no memory for the allocator's metadata, cannot start the purging thread, or cannot guard blocks.
    /// The setting is then as it was.
    pub fn set(&self, setting: Setting) -> io::Result<()> {
        let instance = self.instance_to_set()?;
        link_hooks();
        with_local(|local| local.slow_call(|_| settings::apply(instance, setting)))?;
        if matches!(setting, Setting::Limit(_) | Setting::SoftLimit(_))
            && instance.backend.budget.is_pressed()
        {
            self.trim();
            instance.backend.budget.observe();
        }
        Ok(())
    }

    fn instance_to_set(&self) -> io::Result<&'static Instance> {
        let instance = self.instance_or_new().ok_or(ErrorKind::OutOfMemory)?;
        if self.is_locked_here() { Err(ErrorKind::Deadlock.into()) } else { Ok(instance) }
    }

    /// Keeps up to `bytes` of idle memory for ever, and tells whether it will. Not public API: it is for `mallopt`.
    #[doc(hidden)]
    pub fn keep_idle(&self, bytes: usize) -> bool {
        self.instance_to_set().map(|instance| instance.backend.budget.controller.set_kept(bytes)).is_ok()
    }

    /// Lets freed mappings of up to `bytes` stay among that memory. Not public API.
    #[doc(hidden)]
    pub fn keep_mappings(&self, bytes: usize) -> bool {
        self.instance_to_set().map(|instance| instance.backend.budget.controller.keep_mappings(bytes)).is_ok()
    }

    /// Waits until the pages in use pass [the soft limit](Setting::SoftLimit), and tells whether they did within the
    /// `timeout`. The caller is in no call of the allocator, so it can then shed load or write a profile.
    ///
    /// Each crossing is told once, to one caller, even if it came before the call: so a `timeout` of zero serves an
    /// event loop. There is another only after the heap has been under seven eighths of the limit.
    ///
    /// ```
    /// use snugalloc::{Setting, SnugAlloc};
    /// use std::time::Duration;
    ///
    /// #[global_allocator]
    /// static ALLOCATOR: SnugAlloc = SnugAlloc::new();
    ///
    /// fn main() -> std::io::Result<()> {
    ///     ALLOCATOR.set(Setting::SoftLimit(8 << 20))?;
    ///     let watcher = std::thread::spawn(|| ALLOCATOR.wait_for_soft_limit(Duration::MAX));
    ///     let cache = std::hint::black_box(vec![1u8; 9 << 20]);
    ///     assert!(watcher.join().unwrap());
    ///     Ok(())
    /// }
    /// ```
    #[must_use]
    pub fn wait_for_soft_limit(&self, timeout: Duration) -> bool {
        self.instance_or_new().is_some_and(|instance| instance.backend.budget.soft_limit.wait(timeout))
    }

    /// The figures for a dashboard. It takes microseconds however large the heap, and no lock, so a signal handler may call it.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();
    ///
    /// fn main() {
    ///     let rows = std::hint::black_box(vec![0u64; 100_000]);
    ///     let metrics = ALLOCATOR.metrics();
    ///     assert!(metrics.held_bytes >= metrics.used_bytes && metrics.used_bytes >= size_of_val(&*rows));
    /// }
    /// ```
    #[must_use]
    pub fn metrics(&self) -> Metrics {
        self.instance().map_or_else(|| Metrics::of_unused(self.limit), Instance::metrics)
    }

    /// The bytes that this thread has allocated and freed, by their layouts. The difference between two readings is what the
    /// work between them is to be charged. In async code, read it before and after each `poll`.
    ///
    /// Nothing is counted until the first call of this, on any thread. From then on each call of the allocator takes several
    /// nanoseconds more.
    ///
    /// ```
    /// #[global_allocator]
    /// static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();
    ///
    /// fn main() {
    ///     let before = ALLOCATOR.thread_bytes();
    ///     drop(std::hint::black_box(vec![0u8; 5000]));
    ///     assert_eq!(ALLOCATOR.thread_bytes().allocated - before.allocated, 5000);
    /// }
    /// ```
    #[must_use]
    pub fn thread_bytes(&self) -> ThreadBytes {
        // SAFETY: it is this thread's `Local`.
        with_local(|local| unsafe { self.thread_bytes_on(local) })
    }

    /// Moves a block if that helps to free pages, and gives its address from now on. It never fails: with no better place, the
    /// block stays. [`Compact`](crate::Compact) does this for a `Box`, `Vec` or `String`.
    ///
    /// After many blocks have been freed, call it for each that is left, and then for each again. The pages go back as any idle
    /// ones do, or at [`trim`](Self::trim). A block that stays mostly takes no lock.
    ///
    /// # Safety
    /// `block` is a live block of this allocator that has this `layout`. Nobody uses it during the call, and afterwards only
    /// the result is used.
    #[must_use]
    pub unsafe fn compact(&self, block: NonNull<u8>, layout: Layout) -> NonNull<u8> {
        // SAFETY: the caller guarantees the block, and it is this thread's `Local`.
        NonNull::new(with_local(|local| unsafe { self.compact_on(local, block.as_ptr(), Some(layout)) }))
            .unwrap_or(block)
    }

    /// How the memory is spent. O(pages + cached blocks), so prefer [`metrics`](Self::metrics) for a dashboard. Other threads
    /// wait only for one piece of the work at a time, such as one chunk of 32 MiB.
    ///
    /// The total is address space, most of which may be untouched: [`Stats::resident`] tells what the rest is for.
    /// Blocks in caches count as free. The peak is that of the pages given to blocks and slabs.
    /// A block of over 4 MiB, or 1 MiB with 32 bits, gets a mapping of its own, so the largest free block is larger
    /// only if a freed mapping is kept.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.lockable().map(Instance::stats).unwrap_or_default()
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
    /// With the feature `hardened` it also reads all freed memory. O(blocks), during which other threads can use only their caches.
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
        // SAFETY: the caller guarantees that the size is not zero.
        unsafe { self.allocate_block(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        unsafe { self.allocate_zeroed_block(layout) }
    }

    #[inline(always)]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live block that has this layout.
        unsafe { self.deallocate_block(ptr, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller gives a live block that has this layout, and a new size that is not zero.
        unsafe { self.reallocate_block(ptr, layout, new_size) }
    }
}

/// For a global allocator that lies elsewhere, as the C library's does.
// SAFETY: each call goes to the allocator as it came.
unsafe impl GlobalAlloc for &SnugAlloc {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        unsafe { GlobalAlloc::alloc(*self, layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        unsafe { GlobalAlloc::alloc_zeroed(*self, layout) }
    }

    #[inline(always)]
    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live block that has this layout.
        unsafe { GlobalAlloc::dealloc(*self, ptr, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller gives a live block that has this layout, and a new size that is not zero.
        unsafe { GlobalAlloc::realloc(*self, ptr, layout, new_size) }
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
