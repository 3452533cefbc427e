//! Addresses that fault when they are touched.

use super::{Syscall, attempt, unmap};
use core::ffi::c_int;
use core::ops::Range;
use core::ptr;

/// # Safety
/// With `MAP_FIXED` in `flags`, the range at `hint` is ours and unused.
unsafe fn map(hint: usize, len: usize, flags: c_int) -> Option<usize> {
    let (hint, flags) = (ptr::with_exposed_provenance_mut(hint), libc::MAP_PRIVATE | libc::MAP_ANON | flags);
    // SAFETY: only `MAP_FIXED` replaces anything, and then the caller guarantees that the range is ours and unused.
    let call = || Some(unsafe { libc::mmap(hint, len, libc::PROT_NONE, flags, -1, 0) });
    attempt(Syscall::Map, call)
        .filter(|&start| start != libc::MAP_FAILED)
        .map(|start| start.expose_provenance())
}

/// `len` such addresses at a multiple of `align`. They take no memory, even in a process that locks all of its own.
pub(crate) fn reserve_inaccessible(len: usize, align: usize) -> Option<usize> {
    // SAFETY: nothing is mapped over anything, and only parts of the new mapping are unmapped.
    unsafe {
        let first = map(0, len + align, 0)?;
        let start = first.next_multiple_of(align);
        [first..start, start + len..first + len + align]
            .into_iter()
            .for_each(|end| _ = end.is_empty() || unmap(end));
        Some(start)
    }
}

/// Lets `pages` be used, unless the system refuses. They read as zero.
///
/// # Safety
/// They are inaccessible ones of ours.
pub(crate) unsafe fn make_accessible(pages: Range<usize>) -> bool {
    let (start, access) = (ptr::with_exposed_provenance_mut(pages.start), libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the caller guarantees that the pages are ours.
    attempt(Syscall::Map, || (unsafe { libc::mprotect(start, pages.len(), access) } == 0).then_some(()))
        .is_some()
}

/// Gives `pages` back to the system and has their addresses fault again, unless it refuses.
///
/// # Safety
/// They are ours, and nobody uses them afterwards.
pub(crate) unsafe fn make_inaccessible(pages: Range<usize>) -> bool {
    // SAFETY: the caller gives the pages up.
    unsafe { map(pages.start, pages.len(), libc::MAP_FIXED) }.is_some()
}
