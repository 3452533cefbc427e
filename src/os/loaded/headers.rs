//! Finding a loaded object's program headers. Linkers put them in its first page, but patchelf and BOLT move them to a
//! segment that they add.

use super::maps::{self, Scratch};
use crate::os::{memory, thread};
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{ptr, slice};
use libc::{Elf64_Ehdr, Elf64_Phdr};

/// Where moved headers were lately found, because a search takes far longer than a sample. A process has few such objects
/// on its busy stacks. Relaxed: an address is only a hint, and is verified.
static FOUND: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; _];
/// The number of searches that have succeeded, which chooses the hint to replace. Relaxed: any choice is right.
static SEARCHES: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// The `bytes` are aligned to 8, and can be read for as long as the result is used.
unsafe fn headers_in(bytes: Range<usize>) -> &'static [Elf64_Phdr] {
    // SAFETY: the caller guarantees that the bytes can be read, and any bytes are valid headers.
    unsafe {
        slice::from_raw_parts(
            ptr::with_exposed_provenance(bytes.start),
            bytes.len() / size_of::<Elf64_Phdr>(),
        )
    }
}

/// Where the byte at `offset` in the file is loaded, as the file has it.
pub(super) fn loaded_at(headers: &[Elf64_Phdr], offset: usize) -> Option<usize> {
    let within = |segment: &Elf64_Phdr| (offset as u64).wrapping_sub(segment.p_offset);
    let segment = headers.iter().find(|it| it.p_type == libc::PT_LOAD && within(it) < it.p_filesz)?;
    Some(segment.p_vaddr.wrapping_add(within(segment)) as usize)
}

/// The headers of the object, if it is one, whose file starts at `front`. The addresses up to `end` are known to be its own.
///
/// # Safety
/// The page at `front` can be read, and its object stays loaded while the result is used.
pub(super) unsafe fn find(front: usize, end: usize, scratch: &mut Scratch) -> Option<&'static [Elf64_Phdr]> {
    let page = memory::page_size();
    front.is_multiple_of(page).then_some(())?;
    // SAFETY: the caller guarantees that the page can be read. It is aligned, and any bytes are a valid header.
    let file = unsafe { &*ptr::with_exposed_provenance::<Elf64_Ehdr>(front) };
    let (offset, len) = (file.e_phoff as usize, usize::from(file.e_phnum) * size_of::<Elf64_Phdr>());
    (file.e_ident.starts_with(b"\x7fELF\x02") && offset.is_multiple_of(8) && (1..=page).contains(&len))
        .then_some(())?;
    if offset <= page - len {
        // SAFETY: they are aligned, and in that page.
        return Some(unsafe { headers_in(front + offset..front + offset + len) });
    }
    // The right headers say of themselves that they are loaded where they are.
    let try_at = |start: usize| {
        let last = start.checked_add(len)? - size_of::<u64>();
        (super::is_readable(start) && super::is_readable(last)).then_some(())?;
        // SAFETY: each address that is tried is aligned and is the object's, and they span at most these two pages.
        let headers = unsafe { headers_in(start..start + len) };
        (loaded_at(headers, offset)?.wrapping_sub(loaded_at(headers, 0)?) == start - front).then_some(headers)
    };
    let hints = FOUND.iter().map(|hint| hint.load(Relaxed));
    let may_be_right = |&start: &usize| {
        (front..end.saturating_sub(len - 1)).contains(&start) && start % page == offset % page
    };
    hints.filter(may_be_right).find_map(try_at).or_else(|| {
        let headers = thread::unnoticed(|| maps::find_offset(front, offset, scratch, &try_at))?;
        FOUND[SEARCHES.fetch_add(1, Relaxed) % FOUND.len()].store(headers.as_ptr().addr(), Relaxed);
        Some(headers)
    })
}
