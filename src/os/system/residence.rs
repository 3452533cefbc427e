//! Asking Linux which pages are resident, and which are shared.

use super::descriptor::Descriptor;
use super::{is_unconfined, page_size};
use core::ops::Range;

/// The most pages that are asked about at once, if they have 4 KiB.
pub(crate) const BATCH: usize = 512;

/// A range of fewer pages holds records or one small block, and is not worth opening a file for.
const FEW_PAGES: usize = 16;

/// Bits of a page's entry in the page map.
const IS_PRESENT: u64 = 1 << 63;
const IS_EXCLUSIVE: u64 = 1 << 56;

/// The process's own file cannot be read once `main` has called `pthread_exit`. Linux has the thread's since 3.17.
fn page_map() -> Option<Descriptor> {
    Descriptor::open("/proc/thread-self/pagemap\0").or_else(|| Descriptor::open("/proc/self/pagemap\0"))
}

/// Calls `visit` with the entry of each page that `range` has a byte in.
fn each_entry(range: Range<usize>, visit: &mut dyn FnMut(u64)) -> Option<()> {
    let (file, mut entries) = (page_map()?, [[0; 8]; 128]);
    let pages = range.start / page_size()..range.end.div_ceil(page_size());
    for first in pages.clone().step_by(entries.len()) {
        let entries = entries.chunks_mut(pages.end - first).next()?;
        file.read_at(8 * first as u64, entries.as_flattened_mut())?;
        entries.iter().for_each(|&entry| visit(u64::from_ne_bytes(entry)));
    }
    Some(())
}

/// A filter of system calls may kill for `mincore`, as systemd's usual one does. The page map is slower.
fn read_page_map(range: Range<usize>, flags: &mut [u8]) -> Option<()> {
    let mut flags = flags.iter_mut();
    each_entry(range, &mut |entry| {
        flags.next().into_iter().for_each(|flag| *flag = (entry & IS_PRESENT != 0).into())
    })
}

/// Whether another process has one of the first few pages of `range` too. It may change `errno`.
pub(crate) fn is_any_shared(range: Range<usize>) -> bool {
    let (mut flags, mut has_own_page) = ([0; FEW_PAGES], false);
    let start = range.start / page_size() * page_size();
    let range = start..range.end.next_multiple_of(page_size()).min(start + FEW_PAGES * page_size());
    let mut places = flags.iter_mut();
    if is_unconfined() {
        each_entry(range.clone(), &mut |entry| {
            has_own_page |= entry & IS_EXCLUSIVE != 0;
            places
                .next()
                .into_iter()
                .for_each(|flag| *flag = (entry & (IS_PRESENT | IS_EXCLUSIVE) == IS_PRESENT).into());
        });
    }
    // The page of zeros is not exclusive either. Where the kernel cannot point it out, a page of our own is the best
    // sign that there has been no `fork`.
    flags.contains(&1)
        && if leave_out_zero_pages(range, &mut flags).is_some() { flags.contains(&1) } else { !has_own_page }
}

/// The kernel's `struct pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    vec: u64,
    vec_len: u64,
    max_pages: u64,
    category_inverted: u64,
    category_mask: u64,
    category_anyof_mask: u64,
    return_mask: u64,
}

/// A page that was only ever read is present, but it is the system's one page of zeros. Linux tells since 6.7.
fn leave_out_zero_pages(range: Range<usize>, flags: &mut [u8]) -> Option<()> {
    const PAGEMAP_SCAN: u32 = 0xc060_6610;
    const PAGE_IS_PFNZERO: u64 = 1 << 5;
    let (file, mut start, end) = (page_map()?, range.start as u64, range.end as u64);
    let page = |address: u64| (address as usize).wrapping_sub(range.start) / page_size();
    while start < end {
        // Each is a start, an end and a kind.
        let mut runs = [[0u64; 3]; 32];
        let mut scan = Scan {
            size: size_of::<Scan>() as u64,
            start,
            end,
            vec: runs.as_mut_ptr().expose_provenance() as u64,
            vec_len: runs.len() as u64,
            category_mask: PAGE_IS_PFNZERO,
            return_mask: PAGE_IS_PFNZERO,
            ..Scan::default()
        };
        // SAFETY: this request takes a `Scan`. It writes that, and the runs that it names.
        let found = unsafe { file.control(PAGEMAP_SCAN, &mut scan) }?;
        for &[first, last, _] in runs.get(..found)? {
            flags.get_mut(page(first)..page(last))?.fill(0);
        }
        start = scan.walk_end.max(start + page_size() as u64);
    }
    Some(())
}

/// Sets the low bit of a byte of `flags` for each page of `range` that is resident, and tells whether it could. The
/// calls are not among those of glibc's malloc, so a sandbox may forbid them. They may change `errno`.
pub(crate) fn find_resident(range: Range<usize>, flags: &mut [u8; BATCH]) -> bool {
    // An emulator may write a byte for each of its host's pages.
    if range.len() > BATCH * 4096 || !is_unconfined() {
        return false;
    }
    // SAFETY: the first call only asks. The second takes any addresses, and writes a byte for each page.
    let is_known = unsafe {
        if libc::prctl(libc::PR_GET_SECCOMP, 0, 0, 0, 0) == 0 {
            libc::mincore(core::ptr::without_provenance_mut(range.start), range.len(), flags.as_mut_ptr())
                == 0
        } else {
            read_page_map(range.clone(), flags).is_some()
        }
    };
    if is_known && range.len() >= FEW_PAGES * page_size() && flags.iter().any(|flag| flag & 1 != 0) {
        leave_out_zero_pages(range, flags);
    }
    is_known
}

#[cfg(all(test, not(loom), not(emulated)))]
mod tests {
    use super::*;
    use crate::os::memory;

    #[test]
    fn both_ways_find_the_pages_that_were_written() {
        let (range, written) = (memory::map_metadata(300 * page_size()).unwrap(), [0, 127, 128, 299]);
        for page in written {
            // SAFETY: the page is ours.
            unsafe {
                core::ptr::with_exposed_provenance_mut::<u8>(range.start + page * page_size())
                    .write_volatile(1)
            };
        }
        let [mut asked, mut read] = [[0; BATCH]; 2];
        assert!(page_size() > 4096 || find_resident(range.clone(), &mut asked));
        read_page_map(range, &mut read).unwrap();
        assert!(
            (page_size() > 4096 || asked == read) && (0..BATCH).filter(|&page| read[page] == 1).eq(written)
        );
    }
}
