//! Telling a process from the children of its forks, with no system call.

use super::memory;
use super::system::keeping_errno;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// It also detects children that run no fork handlers.
#[derive(Debug)]
pub(crate) struct ForkDetector {
    /// The system zeroes it in a child.
    page: Range<usize>,
    /// The process's id, to compare where the system does not zero the page.
    process: Option<u32>,
}

impl ForkDetector {
    pub(crate) fn new() -> Option<Self> {
        let page = memory::map_metadata(1)?;
        let start = ptr::with_exposed_provenance_mut(page.start);
        // SAFETY: the advice changes no bytes in this process.
        let advise = |advice: i32| keeping_errno(|| unsafe { libc::madvise(start, page.len(), advice) }) == 0;
        // An emulator may accept any advice, and follow none.
        let is_wiped = advise(libc::MADV_WIPEONFORK) && !advise(-1);
        let mark = ForkDetector { page, process: (!is_wiped).then(std::process::id) };
        mark.flag().store(true, Relaxed);
        Some(mark)
    }

    /// Relaxed: it is written once, before it is shared.
    #[inline]
    fn flag(&self) -> &AtomicBool {
        // SAFETY: the page is ours, and its first byte is zero or one.
        unsafe { &*ptr::with_exposed_provenance(self.page.start) }
    }

    #[inline]
    pub(crate) fn is_in_child(&self) -> bool {
        !self.flag().load(Relaxed) || self.process.is_some_and(|process| process != std::process::id())
    }
}

impl Drop for ForkDetector {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it.
        unsafe { memory::unmap(self.page.clone()) };
    }
}
