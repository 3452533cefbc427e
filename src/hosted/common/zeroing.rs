//! Clearing and copying blocks without making pages resident that nobody wrote.
//!
//! Reading such a page takes no memory, but writing it does. So a page that reads as zero is left as it is. Blocks of
//! a size class are simply written: they are reused so often that their pages are resident anyway.

use super::size_class::MAX_CACHED;
use crate::os::memory;
use core::ffi::{c_int, c_void};
use core::ops::Range;
use core::ptr;

/// After this many bytes of zeros in a row, a block is taken to be sparse. Each unwritten page costs a fault to read,
/// so the rest is discarded unread.
const SPARSE_RUN: usize = 4 << 20;

fn pointer(address: usize) -> *mut u8 {
    ptr::with_exposed_provenance_mut(address)
}

/// The parts of `bytes` that lie in one page each.
fn by_page(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let part =
        move |start: usize| start..(start + 1).next_multiple_of(memory::known_page_size()).min(bytes.end);
    core::iter::successors(Some(part(bytes.start)), move |last| Some(part(last.end)))
        .take_while(|part| !part.is_empty())
}

/// # Safety
/// The bytes are readable, and nobody writes to them meanwhile.
unsafe fn is_zero(bytes: &Range<usize>) -> bool {
    unsafe extern "C" {
        fn memcmp(one: *const c_void, other: *const c_void, len: usize) -> c_int;
    }
    const ZEROS: &[u8] = &[0; 64];
    // The program may have left bytes uninitialised, which Rust may not read. To a function that the compiler cannot
    // see, they are whatever the memory holds.
    let compare =
        core::hint::black_box(memcmp as unsafe extern "C" fn(*const c_void, *const c_void, usize) -> c_int);
    let (first, head) = (pointer(bytes.start), bytes.len().min(ZEROS.len()));
    // SAFETY: both comparisons stay within the bytes. If the head is zero, and all is equal to what lies a head's
    // length before it, then all is zero.
    unsafe {
        compare(first.cast(), ZEROS.as_ptr().cast(), head) == 0
            && compare(first.cast(), first.add(head).cast(), bytes.len() - head) == 0
    }
}

/// Zeroes `bytes`. Those that are `known_zero` are not even read.
///
/// # Safety
/// The bytes are the caller's, in a mapping of ours.
#[inline]
pub(crate) unsafe fn clear(bytes: Range<usize>, known_zero: Range<usize>) {
    // SAFETY: the caller guarantees that the bytes may be written.
    unsafe {
        if bytes.len() <= MAX_CACHED && known_zero.is_empty() {
            return pointer(bytes.start).write_bytes(0, bytes.len());
        }
        clear_pages(bytes, known_zero);
    }
}

/// # Safety
/// As for [`clear`].
#[inline(never)]
unsafe fn clear_pages(bytes: Range<usize>, known_zero: Range<usize>) {
    let (whole_pages_end, mut zeros) = (bytes.end / memory::page_size() * memory::page_size(), 0);
    let mut skipped = known_zero;
    for part in by_page(bytes) {
        // SAFETY: the caller guarantees that the bytes may be written. Only Unix keeps discarded pages usable.
        unsafe {
            if skipped.start <= part.start && part.end <= skipped.end {
                continue;
            } else if !is_zero(&part) {
                pointer(part.start).write_bytes(0, part.len());
                zeros = 0;
            } else if zeros < SPARSE_RUN {
                zeros += part.len();
            } else if cfg!(unix) && part.end < whole_pages_end {
                let rest = part.end..whole_pages_end;
                [rest.start, rest.end - memory::page_size()].into_iter().for_each(memory::split_huge_page);
                (skipped, zeros) = (if memory::discard(rest.clone()) { rest } else { skipped }, 0);
            }
        }
    }
}

/// Copies `len` bytes to a new block, of which those that are `known_zero` need not be read.
///
/// # Safety
/// Both are blocks of at least `len` bytes that are the caller's, so they do not overlap.
#[inline(always)]
pub(crate) unsafe fn copy(from: usize, to: usize, len: usize, known_zero: Range<usize>) {
    // SAFETY: the caller guarantees that both blocks hold the bytes.
    unsafe {
        if len <= MAX_CACHED {
            return pointer(to).copy_from_nonoverlapping(pointer(from), len);
        }
        copy_pages(from, to..to + len, known_zero);
    }
}

/// # Safety
/// As for [`copy`].
#[inline(never)]
unsafe fn copy_pages(from: usize, to: Range<usize>, known_zero: Range<usize>) {
    let source = |part: &Range<usize>| from + (part.start - to.start)..from + (part.end - to.start);
    // SAFETY: the caller guarantees that both blocks hold the bytes.
    unsafe {
        let copy_run = |run: Range<usize>| {
            pointer(run.start).copy_from_nonoverlapping(pointer(source(&run).start), run.len());
        };
        let is_known = |part: &Range<usize>| known_zero.start <= part.start && part.end <= known_zero.end;
        let mut copied = to.start;
        for part in
            by_page(to.clone()).filter(|part| is_zero(&source(part)) && (is_known(part) || is_zero(part)))
        {
            copy_run(copied..part.start);
            copied = part.end;
        }
        copy_run(copied..to.end);
    }
}
