//! What the tests of page faults and resident memory share. Each has a process to itself, and a clock that it moves.

#[allow(dead_code, reason = "the other test programs use the rest")]
#[path = "../../../tests/common/process.rs"]
mod process;

use crate::SnugAlloc;
use crate::os::test_seam;
use core::alloc::{GlobalAlloc, Layout};
pub(super) use process::status;

pub(super) const MIB: usize = 1 << 20;

/// Gives `work` a process of its own, a new allocator, and a clock that stands at zero.
pub(super) fn alone(work: impl FnOnce(&SnugAlloc)) {
    process::alone(|| {
        test_seam::stop_clock(0);
        work(&SnugAlloc::new());
    });
}

/// The page faults that this thread takes in `work`, and the allocator's calls for memory.
pub(super) fn faults_and_calls(work: impl FnOnce()) -> (usize, usize) {
    // SAFETY: the structure is plain numbers, and the call writes only to it.
    let faults = || unsafe {
        let mut usage: libc::rusage = core::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage.ru_minflt as usize
    };
    let (before, ((), calls)) = (faults(), test_seam::refusing(0..0, None, work));
    (faults() - before, calls)
}

/// How much the process's resident memory grows in `work`.
pub(super) fn growth(work: impl FnOnce()) -> usize {
    let before = status("RssAnon:");
    work();
    status("RssAnon:").saturating_sub(before)
}

/// A block that is freed when it is dropped.
pub(super) struct Owned<'a>(&'a SnugAlloc, pub(super) *mut u8, Layout);

impl<'a> Owned<'a> {
    pub(super) fn aligned(allocator: &'a SnugAlloc, size: usize, align: usize) -> Self {
        let layout = Layout::from_size_align(size, align).unwrap();
        // SAFETY: no test asks for nothing.
        Owned(allocator, unsafe { allocator.alloc(layout) }, layout).checked()
    }

    pub(super) fn unwritten(allocator: &'a SnugAlloc, size: usize) -> Self {
        Self::aligned(allocator, size, 8)
    }

    pub(super) fn written(allocator: &'a SnugAlloc, size: usize) -> Self {
        Self::unwritten(allocator, size).with_ones(0..size)
    }

    pub(super) fn zeroed(allocator: &'a SnugAlloc, size: usize) -> Self {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: no test asks for nothing.
        Owned(allocator, unsafe { allocator.alloc_zeroed(layout) }, layout).checked()
    }

    fn checked(self) -> Self {
        assert!(!self.1.is_null() && self.1.addr().is_multiple_of(self.2.align()));
        self
    }

    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: the block is live, and the system has initialised its pages.
        unsafe { core::slice::from_raw_parts(self.1, self.2.size()) }
    }

    pub(super) fn with_ones(self, part: core::ops::Range<usize>) -> Self {
        assert!(part.end <= self.2.size());
        // SAFETY: the part is within the block.
        unsafe { self.1.add(part.start).write_bytes(1, part.len()) };
        self
    }

    pub(super) fn resized(mut self, size: usize) -> Self {
        // SAFETY: the block is live, and has this layout.
        self.1 = unsafe { self.0.realloc(self.1, self.2, size) };
        self.2 = Layout::from_size_align(size, self.2.align()).unwrap();
        self.checked()
    }
}

impl Drop for Owned<'_> {
    fn drop(&mut self) {
        // SAFETY: the block is live, and has this layout.
        unsafe { self.0.dealloc(self.1, self.2) };
    }
}

/// Makes a small call every 10 ms of the span `millis`.
pub(super) fn use_lightly(allocator: &SnugAlloc, millis: core::ops::Range<u32>) {
    for now in millis.step_by(10) {
        test_seam::stop_clock(now);
        drop(Owned::written(allocator, 100));
    }
}
