//! Address space and pages, the same on every system. Addresses given out are exposed.
//!
//! Each range is a whole number of the system's pages. A call that fails has changed nothing, except that
//! a failed [`discard`] may have zeroed some pages, and that a [`reserve`] loses untouched address
//! space if the system refuses to take that back.

use super::system;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Relaxed: it publishes nothing.
static ARE_HUGE_PAGES_ALLOWED: AtomicBool = AtomicBool::new(true);

pub(crate) fn allow_huge_pages(are_allowed: bool) {
    ARE_HUGE_PAGES_ALLOWED.store(are_allowed, Relaxed);
}

pub(crate) fn are_huge_pages_allowed() -> bool {
    ARE_HUGE_PAGES_ALLOWED.load(Relaxed)
}

pub(crate) fn has_huge_pages() -> bool {
    #[cfg(target_os = "linux")]
    return page_size() == 4096 && are_huge_pages_allowed() && system::is_unconfined();
    #[cfg(not(target_os = "linux"))]
    false
}

/// At least `len` zeroed bytes for the allocator's metadata, never on huge pages.
pub(crate) fn map_metadata(len: usize) -> Option<Range<usize>> {
    let len = len.next_multiple_of(page_size());
    let start = map(len, page_size())?;
    forbid_huge_pages(start..start + len);
    Some(start..start + len)
}

/// Gives back what [`map_metadata`] gave for `len`, unless the system refuses.
///
/// # Safety
/// Nobody uses the bytes afterwards.
pub(crate) unsafe fn unmap_metadata(start: usize, len: usize) -> bool {
    // SAFETY: the caller gives up the mapping, and `map_metadata` rounded its length in the same way.
    unsafe { unmap(start..start + len.next_multiple_of(page_size())) }
}

/// `len` zeroed bytes at a multiple of `align`, ready for use.
pub(crate) fn map(len: usize, align: usize) -> Option<usize> {
    let start = reserve(len, align)?;
    // SAFETY: the mapping is new and ours.
    unsafe {
        if commit(start..start + len) {
            return Some(start);
        }
        unmap(start..start + len);
    }
    None
}

/// A move that fails costs its caller the place that it was to, so there is no second. Relaxed: it publishes nothing.
static CAN_MOVE_PAGES: AtomicBool = AtomicBool::new(cfg!(target_os = "linux"));

pub(crate) fn can_move_pages() -> bool {
    CAN_MOVE_PAGES.load(Relaxed)
}

/// Moves the pages of `from` in place of those at `to`, as they are. On failure, those at `to` may have been unmapped.
///
/// # Safety
/// Both are parts of mappings of ours that nobody uses. On success nobody uses the addresses of `from` again.
pub(crate) unsafe fn move_pages(from: Range<usize>, to: usize) -> bool {
    // SAFETY: the caller gives up both ranges' contents, and the addresses of the first.
    let is_moved = unsafe { system::remap(from.clone(), to) };
    if is_moved {
        forbid_huge_pages(to..to + from.len())
    } else {
        CAN_MOVE_PAGES.store(false, Relaxed)
    }
    is_moved
}

/// Asks for huge pages at `range`, and touches each so that the system provides it now.
///
/// # Safety
/// `range` is whole huge pages of a mapping of ours, which nobody uses and which read as zero.
pub(crate) unsafe fn fill_with_huge_pages(range: Range<usize>) {
    prefer_huge_pages(range.clone());
    for page in range.step_by(HUGE_PAGE) {
        #[cfg(test)]
        super::test_seam::run_hook();
        // SAFETY: the caller guarantees that the byte is unused, and is zero already.
        unsafe { core::ptr::with_exposed_provenance_mut::<u8>(page).write_volatile(0) };
    }
}

/// Calls `visit` with each run of the pages of `range` that are resident, or that are not, and tells it which. Where
/// the system cannot say, they all are, and the result is false.
#[cfg(not(target_os = "linux"))]
pub(crate) fn each_run(range: Range<usize>, visit: &mut dyn FnMut(Range<usize>, bool)) -> bool {
    if !range.is_empty() {
        visit(range.start..range.end.next_multiple_of(page_size()), true);
    }
    false
}

#[cfg(target_os = "linux")]
#[inline(never)]
pub(crate) fn each_run(range: Range<usize>, visit: &mut dyn FnMut(Range<usize>, bool)) -> bool {
    use system::residence::{BATCH, find_resident};
    let (mut flags, page) = ([0; BATCH], page_size());
    let (mut run, mut is_resident, mut is_all_known) = (range.start..range.start, true, true);
    while run.end < range.end {
        let count = (range.end - run.end).div_ceil(page).min(BATCH * 4096 / page).max(1);
        let is_known = system::unnoticed(|| find_resident(run.end..run.end + count * page, &mut flags));
        is_all_known &= is_known;
        for flag in flags.iter().take(count) {
            if is_resident != (!is_known || flag & 1 != 0) {
                if !run.is_empty() {
                    visit(run.clone(), is_resident);
                }
                (run.start, is_resident) = (run.end, !is_resident);
            }
            run.end += page;
        }
    }
    if !run.is_empty() {
        visit(run, is_resident);
    }
    is_all_known
}

/// Whether another process is known to share some of the few pages of `_range`, as it does after a `fork`. A write to
/// such a page copies it.
pub(crate) fn is_shared(_range: Range<usize>) -> bool {
    cfg_select! {
        target_os = "linux" => system::unnoticed(|| system::residence::is_any_shared(_range)),
        _ => false,
    }
}

#[cfg(has_sampler)]
pub(crate) use system::can_map;
#[cfg(has_guard)]
pub(crate) use system::protection::{make_accessible, make_inaccessible, reserve_inaccessible};
pub(crate) use system::{
    HUGE_PAGE, commit, discard, extend, forbid_huge_pages, known_page_size, lengthen, page_size,
    prefer_huge_pages, reserve, split_huge_page, truncate, unmap,
};
