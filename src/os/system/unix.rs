//! Linux, macOS and other Unix systems, through `libc`.

#[cfg(target_os = "linux")]
use super::is_unconfined;
use super::{Syscall, Terminal, attempt, keeping_errno, page_size};
use core::ffi::{c_int, c_void};
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr;
use std::io;

const IS_LINUX: bool = cfg!(any(target_os = "linux", target_os = "android"));

fn pointer(address: usize) -> *mut c_void {
    ptr::with_exposed_provenance_mut(address)
}

fn mapped(result: *mut c_void) -> Option<usize> {
    (result != libc::MAP_FAILED).then(|| result.expose_provenance())
}

pub(crate) fn ask_page_size() -> usize {
    cfg_select! {
        // `sysconf` would fault in one of the C library's tables.
        target_os = "linux" => {{
            unsafe extern "C" {
                safe fn getpagesize() -> c_int;
            }
            getpagesize() as usize
        }}
        // SAFETY: the call has no conditions, and POSIX requires this name.
        _ => { unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize } }
    }
}

#[inline]
fn time_of(clock: libc::clockid_t) -> libc::timespec {
    // SAFETY: a `timespec` is plain numbers, and the call writes only to it.
    unsafe {
        let mut now: libc::timespec = core::mem::zeroed();
        libc::clock_gettime(clock, &raw mut now);
        now
    }
}

pub(crate) fn now_ms() -> u32 {
    let now = time_of(cfg_select! {
        target_os = "linux" => libc::CLOCK_MONOTONIC_COARSE,
        _ => libc::CLOCK_MONOTONIC,
    });
    (now.tv_sec as u32).wrapping_mul(1000).wrapping_add(now.tv_nsec as u32 / 1_000_000)
}

/// The vDSO always answers for the coarse clock, but with some clock sources this one takes a system call.
pub(crate) fn now_micros() -> u32 {
    #[cfg(target_os = "linux")]
    if !is_unconfined() {
        return now_ms().wrapping_mul(1000);
    }
    let now = time_of(libc::CLOCK_MONOTONIC);
    (now.tv_sec as u32).wrapping_mul(1_000_000).wrapping_add(now.tv_nsec as u32 / 1000)
}

pub(crate) fn terminal() -> Option<Terminal> {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request writes a `winsize`, or nothing.
    let status =
        keeping_errno(|| unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCGWINSZ, &raw mut size) });
    (status == 0).then_some(Terminal { width: size.ws_col.into(), has_color: true })
}

#[cfg(not(any(has_thread_pointer, all(test, loom))))]
#[inline]
pub(crate) fn thread_name() -> usize {
    // SAFETY: the call has no conditions.
    unsafe { libc::pthread_self() as usize }
}

#[inline]
pub(crate) fn others_were_killed() -> bool {
    false
}

/// Lets another thread run. A sandbox may allow only the calls of glibc's malloc, which never yields.
pub(crate) fn give_way() {
    #[cfg(target_os = "linux")]
    if !is_unconfined() {
        return sleep(1);
    }
    keeping_errno(std::thread::yield_now);
}

/// `micros` are less than a second.
pub(crate) fn sleep(micros: u32) {
    cfg_select! {
        // It is the call that glibc's malloc waits with.
        target_os = "linux" => super::sleep_while(&core::sync::atomic::AtomicU32::new(0), 0, micros),
        _ => std::thread::sleep(core::time::Duration::from_micros(micros.into())),
    }
}

/// Sets a bit for each processor that this thread may run on, or for each that is online where there is no affinity.
pub(crate) fn find_processors(bits: &mut [usize]) {
    #[cfg(target_os = "linux")]
    if is_unconfined() {
        // SAFETY: the call writes no more bytes than it is told of.
        keeping_errno(|| unsafe {
            let status = libc::sched_getaffinity(0, size_of_val(bits), bits.as_mut_ptr().cast());
            // The kernel knows of more processors than there are bits.
            if status != 0 && io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL) {
                bits.fill(usize::MAX);
            }
        });
    }
    #[cfg(not(target_os = "linux"))]
    // SAFETY: the call has no conditions.
    super::set_first_bits(bits, unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(0) as usize);
}

/// What one command of Linux's `membarrier` returns, unless it fails. It is not among the calls of glibc's malloc, so a
/// sandbox may forbid it.
fn membarrier(_command: c_int) -> Option<libc::c_long> {
    #[cfg(target_os = "linux")]
    // SAFETY: the call touches no memory.
    return is_unconfined()
        .then(|| keeping_errno(|| unsafe { libc::syscall(libc::SYS_membarrier, _command, 0, 0) }))
        .filter(|&result| result >= 0);
    #[cfg(not(target_os = "linux"))]
    None
}

const PRIVATE_EXPEDITED: c_int = 8;

/// Whether the system has [`fence_all_threads`].
pub(crate) fn has_fence() -> bool {
    const QUERY: c_int = 0;
    membarrier(QUERY).is_some_and(|commands| commands as c_int & PRIVATE_EXPEDITED != 0)
}

/// Asks for the right to [`fence_all_threads`].
pub(crate) fn register_fence() -> bool {
    const REGISTER_PRIVATE_EXPEDITED: c_int = 16;
    membarrier(REGISTER_PRIVATE_EXPEDITED).is_some()
}

/// Has each running thread of the process pass a full fence. Any other passes one before it runs again.
pub(crate) fn fence_all_threads() -> bool {
    membarrier(PRIVATE_EXPEDITED).is_some()
}

pub(crate) fn write_error(mut bytes: &[u8]) {
    while !bytes.is_empty() {
        // SAFETY: the pointer and the length are those of a slice.
        let written = unsafe { libc::write(libc::STDERR_FILENO, bytes.as_ptr().cast(), bytes.len()) };
        match usize::try_from(written) {
            Ok(written @ 1..) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(_) if io::Error::last_os_error().raw_os_error() == Some(libc::EINTR) => {}
            _ => return,
        }
    }
}

/// # Safety
/// With `MAP_FIXED` in `flags`, the range at `hint` is ours and unused.
unsafe fn mmap(hint: usize, len: usize, flags: c_int) -> Option<usize> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | flags);
    // SAFETY: only `MAP_FIXED` replaces anything, and then the caller guarantees that the range is ours and unused.
    attempt(Syscall::Map, || mapped(unsafe { libc::mmap(pointer(hint), len, access, flags, -1, 0) }))
}

/// Whether the system would give `len` more bytes now, in pieces of any length. No page is touched.
#[cfg(has_sampler)]
pub(crate) fn can_map(len: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
    // SAFETY: nothing is mapped over anything, and only what was just mapped is changed.
    keeping_errno(|| unsafe {
        // After `mlockall`, pages that are writable and locked would all be filled at once.
        mapped(libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, flags, -1, 0)).is_some_and(|start| {
            libc::munlock(pointer(start), len);
            let is_granted = libc::mprotect(pointer(start), len, libc::PROT_READ | libc::PROT_WRITE) == 0;
            unmap(start..start + len);
            is_granted
        })
    })
}

/// `len` bytes of address space at a multiple of `align`. They read as zero once [`commit`]ted.
pub(crate) fn reserve(len: usize, align: usize) -> Option<usize> {
    /// Aligned addresses to try when there is no room for padding.
    const HINTS: usize = 64;
    #[cfg(test)]
    if crate::os::test_seam::LACKS_ALIGNED_ROOM.get() && align > page_size() {
        return None;
    }
    // SAFETY: nothing is mapped over anything, and only what was just mapped is unmapped.
    unsafe {
        let map_at = |hint: usize| {
            let start = mmap(hint, len, 0)?;
            if !start.is_multiple_of(align) {
                unmap(start..start + len);
            }
            Some(start)
        };
        let near = map_at(0)?;
        if near.is_multiple_of(align) {
            return Some(near);
        }
        let is_aligned = |start: &usize| start.is_multiple_of(align);
        let hints = (0..HINTS).map_while(|step| (near & !(align - 1)).checked_sub(step.checked_mul(align)?));
        (find_gap(len, align).and_then(map_at).filter(is_aligned))
            .or_else(|| reserve_padded(len, align))
            .or_else(|| hints.map_while(map_at).find(is_aligned))
    }
}

/// An aligned address at which `len` bytes were free a moment ago. The padding that finds it cannot be used, so a
/// process that locks all its memory does not have to fill that.
fn find_gap(len: usize, align: usize) -> Option<usize> {
    let (padded, flags) = (len.checked_add(align - page_size())?, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: nothing is mapped over anything, and only what was just mapped is unmapped.
    unsafe {
        let first = attempt(Syscall::Map, || {
            mapped(libc::mmap(ptr::null_mut(), padded, libc::PROT_NONE, flags, -1, 0))
        })?;
        unmap(first..first + padded).then(|| first.next_multiple_of(align))
    }
}

/// Maps more than enough, and unmaps both ends.
fn reserve_padded(len: usize, align: usize) -> Option<usize> {
    let padded = len.checked_add(align - page_size())?;
    // SAFETY: only parts of the new mapping are unmapped, each once.
    unsafe {
        let first = mmap(0, padded, 0)?;
        let (start, end) = (first.next_multiple_of(align), first + padded);
        let cut = |range: Range<usize>| range.is_empty() || unmap(range);
        if !cut(first..start) {
            unmap(first..end);
            return None;
        }
        if !cut(start + len..end) {
            unmap(start..end);
            return None;
        }
        Some(start)
    }
}

/// Adds `range` to the reservation that ends where it starts, unless something else has been mapped there.
pub(crate) fn extend(range: Range<usize>) -> bool {
    // SAFETY: nothing is mapped over anything, and only what was just mapped is unmapped.
    unsafe {
        let Some(start) = mmap(range.start, range.len(), 0) else { return false };
        if start != range.start {
            unmap(start..start + range.len());
        }
        start == range.start
    }
}

/// Makes reserved or discarded pages usable. Here they always are.
///
/// # Safety
/// `range` is part of a mapping of ours.
#[inline]
pub(crate) unsafe fn commit(_range: Range<usize>) -> bool {
    true
}

/// Gives back a whole mapping. It fails if that would split the kernel's record of several, and the
/// process has all the records it may have.
///
/// # Safety
/// `range` is a mapping of ours that nobody uses.
pub(crate) unsafe fn unmap(range: Range<usize>) -> bool {
    // SAFETY: the caller guarantees that the mapping is ours and unused.
    let call = || (unsafe { libc::munmap(pointer(range.start), range.len()) } == 0).then_some(());
    attempt(Syscall::Unmap, call).is_some()
}

/// # Safety
/// `range` is part of a mapping of ours, and the advice changes no bytes in use.
unsafe fn advise(range: Range<usize>, advice: c_int) -> bool {
    #[cfg(test)]
    if crate::os::test_seam::IGNORES_ADVICE.get() {
        return true;
    }
    // SAFETY: the caller guarantees that the range is ours, and that the advice changes no bytes in use.
    let call = || (unsafe { libc::madvise(pointer(range.start), range.len(), advice) } == 0).then_some(());
    attempt(Syscall::Advise, call).is_some()
}

/// Gives the pages back and keeps the addresses. On success they read as zero once [`commit`]ted.
/// Locked pages are refused.
///
/// # Safety
/// `range` is part of a mapping of ours that nobody uses. It is not empty.
pub(crate) unsafe fn discard(range: Range<usize>) -> bool {
    let replace = || {
        // SAFETY: the caller guarantees that the range is ours and unused, so it may be mapped over.
        unsafe { mmap(range.start, range.len(), libc::MAP_FIXED) }
            .inspect(|_| forbid_huge_pages(range.clone()))
    };
    if !IS_LINUX {
        return replace().is_some();
    }
    // Only Linux promises zeros after `MADV_DONTNEED`, and some emulators and sandboxes answer it with success
    // and do nothing. One byte tells.
    let witness = pointer(range.end - 1).cast::<u8>();
    // SAFETY: the caller guarantees that the range is ours, unused and not empty. If the pages stay, the byte is put
    // back as it was, initialised or not.
    unsafe {
        let before = witness.cast::<MaybeUninit<u8>>().read_volatile();
        witness.write_volatile(1);
        let is_gone = advise(range.clone(), libc::MADV_DONTNEED)
            && (witness.read_volatile() == 0 || replace().is_some());
        if !is_gone {
            witness.cast::<MaybeUninit<u8>>().write_volatile(before);
        }
        is_gone
    }
}

/// Gives back the end of a mapping. [`extend`] may get the addresses again.
///
/// # Safety
/// `tail` is the end of a mapping of ours, but not all of it, and nobody uses it afterwards.
pub(crate) unsafe fn truncate(tail: Range<usize>) -> bool {
    // SAFETY: the caller gives the tail up.
    unsafe { unmap(tail) }
}

/// Lengthens a mapping without copying, and gives its start. If it has to move, that is a multiple of `align`. New
/// bytes are zero and ready for use.
///
/// # Safety
/// `range` is a whole mapping of ours, and nobody else uses it during the call. `len` is more than its length.
#[cfg(target_os = "linux")]
pub(crate) unsafe fn lengthen(range: Range<usize>, len: usize, align: usize) -> Option<usize> {
    use super::futex;
    // SAFETY: the caller guarantees that the mapping may move. It replaces nothing but a reservation made for it.
    let remap = |flags: c_int, to: usize| unsafe {
        mapped(libc::mremap(pointer(range.start), range.len(), len, flags, pointer(to)))
    };
    attempt(Syscall::Remap, || {
        if align <= page_size() {
            return remap(libc::MREMAP_MAYMOVE, 0);
        }
        remap(0, 0).or_else(|| {
            // Any other error would come again.
            (io::Error::last_os_error().raw_os_error() == Some(libc::ENOMEM)).then_some(())?;
            // A move that fails may have unmapped the reservation, and another thread may have its addresses by now. A
            // mark tells. It is made from this call's place on the stack, so no other thread writes the same.
            let to = reserve(len, align)?;
            let place = (&raw const to).addr() as u64;
            let mark = [!place as u32, !(place >> 32) as u32];
            // SAFETY: the reservation is new, and nobody uses it.
            unsafe { pointer(to).cast::<[u32; 2]>().write_volatile(mark) };
            let moved = remap(libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, to);
            if moved.is_none() && futex::is_at(to, mark[0]) && futex::is_at(to + size_of::<u32>(), mark[1]) {
                // SAFETY: the mark shows that the reservation is still there.
                unsafe { unmap(to..to + len) };
            }
            moved
        })
    })
}

/// # Safety
/// None: only Linux can lengthen a mapping.
#[cfg(not(target_os = "linux"))]
pub(crate) unsafe fn lengthen(_range: Range<usize>, _len: usize, _align: usize) -> Option<usize> {
    attempt(Syscall::Remap, || None)
}

/// Moves the pages of `_from` in place of those at `_to`, as they are. On failure, those at `_to` may have been unmapped.
///
/// # Safety
/// Both are parts of mappings of ours that nobody uses. On success nobody uses the addresses of `_from` again.
pub(crate) unsafe fn remap(_from: Range<usize>, _to: usize) -> bool {
    let call = || {
        cfg_select! {
            target_os = "linux" => {{
                let (len, flags) = (_from.len(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
                // SAFETY: the caller gives up both ranges' contents, and the addresses of the first.
                mapped(unsafe { libc::mremap(pointer(_from.start), len, len, flags, pointer(_to)) })
            }}
            _ => None::<usize>,
        }
    };
    attempt(Syscall::Remap, call).is_some()
}

/// Keeps one written byte from making 2 MiB resident. Without transparent huge pages it does nothing.
pub(crate) fn forbid_huge_pages(_range: Range<usize>) {
    #[cfg(target_os = "linux")]
    if is_unconfined() {
        // SAFETY: this advice changes no bytes.
        unsafe { advise(_range, libc::MADV_NOHUGEPAGE) };
    }
}

/// Has the system fill `range` with huge pages as it is touched.
pub(crate) fn prefer_huge_pages(_range: Range<usize>) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no bytes.
    unsafe {
        advise(_range, libc::MADV_HUGEPAGE)
    };
}

/// Breaks up the huge page that `page` lies in, if there is one. That must come before a part of it is given back.
/// Otherwise the part only leaves the process's resident size, and the kernel keeps the memory and charges for it.
pub(crate) fn split_huge_page(_page: usize) {
    #[cfg(target_os = "linux")]
    if is_unconfined() {
        // SAFETY: this advice changes no bytes. Linux has it since 5.4, and follows it by splitting the huge page.
        unsafe { advise(_page.._page + page_size(), libc::MADV_COLD) };
    }
}
