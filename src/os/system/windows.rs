//! Windows, through `windows-sys`. The functions mean what those of `unix.rs` mean.

use super::{Syscall, Terminal, attempt};
use core::ffi::c_void;
use core::ops::Range;
use core::{mem, ptr};
use std::io;
use windows_sys::Win32::Foundation::CloseHandle;
use windows_sys::Win32::Storage::FileSystem::WriteFile;
use windows_sys::Win32::System::Console::{
    ENABLE_VIRTUAL_TERMINAL_PROCESSING, GetConsoleMode, GetConsoleScreenBufferInfo, GetStdHandle,
    STD_ERROR_HANDLE, STD_OUTPUT_HANDLE,
};
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExW,
    GetModuleHandleW,
};
use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, MEMORY_BASIC_INFORMATION, PAGE_READWRITE,
    VirtualAlloc, VirtualFree, VirtualQuery,
};
use windows_sys::Win32::System::Performance::{QueryPerformanceCounter, QueryPerformanceFrequency};
use windows_sys::Win32::System::SystemInformation::{GetSystemInfo, GetTickCount64, SYSTEM_INFO};
use windows_sys::Win32::System::Threading::{
    CreateThread, FlushProcessWriteBuffers, GetActiveProcessorCount, GetCurrentThreadId, INFINITE,
    WaitForSingleObject,
};

/// Every reservation starts at a multiple of this.
const GRANULARITY: usize = 64 << 10;

fn pointer(address: usize) -> *mut c_void {
    ptr::with_exposed_provenance_mut(address)
}

pub(crate) fn ask_page_size() -> usize {
    // SAFETY: the structure is plain numbers and pointers, and the call writes only to it.
    unsafe {
        let mut info: SYSTEM_INFO = mem::zeroed();
        GetSystemInfo(&raw mut info);
        info.dwPageSize as usize
    }
}

pub(crate) fn now_ms() -> u32 {
    // SAFETY: the call has no conditions.
    unsafe { GetTickCount64() as u32 }
}

pub(crate) fn now_micros() -> u32 {
    let (mut ticks, mut per_second) = (0, 1);
    // SAFETY: each call writes one number, and neither can fail.
    unsafe {
        QueryPerformanceCounter(&raw mut ticks);
        QueryPerformanceFrequency(&raw mut per_second);
    }
    (i128::from(ticks) * 1_000_000 / i128::from(per_second.max(1))) as u32
}

pub(crate) fn terminal() -> Option<Terminal> {
    // SAFETY: the calls write only to these two plain values. A bad handle only fails them.
    unsafe {
        let (console, mut info, mut mode) = (GetStdHandle(STD_OUTPUT_HANDLE), mem::zeroed(), 0);
        let is_known = GetConsoleScreenBufferInfo(console, &raw mut info) != 0
            && GetConsoleMode(console, &raw mut mode) != 0;
        let width =
            usize::try_from(info.srWindow.Right - info.srWindow.Left + 1).ok().filter(|_| is_known)?;
        Some(Terminal { width, has_color: mode & ENABLE_VIRTUAL_TERMINAL_PROCESSING != 0 })
    }
}

#[inline]
pub(crate) fn thread_name() -> usize {
    // SAFETY: the call has no conditions.
    unsafe { GetCurrentThreadId() as usize }
}

#[inline]
pub(crate) fn others_were_killed() -> bool {
    #[link(name = "ntdll")]
    unsafe extern "system" {
        safe fn RtlDllShutdownInProgress() -> u8;
    }
    RtlDllShutdownInProgress() != 0
}

pub(crate) fn give_way() {
    std::thread::yield_now();
}

pub(crate) fn sleep(micros: u32) {
    std::thread::sleep(core::time::Duration::from_micros(micros.into()));
}

pub(crate) fn find_processors(bits: &mut [usize]) {
    const ALL_GROUPS: u16 = 0xffff;
    // SAFETY: the call has no conditions.
    super::set_first_bits(bits, unsafe { GetActiveProcessorCount(ALL_GROUPS) } as usize);
}

pub(crate) type ThreadResult = u32;
pub(crate) type ThreadMain = extern "system" fn(*mut c_void) -> ThreadResult;

/// A DLL cannot wait for a thread as it is freed, so one that starts a thread stays loaded.
pub(crate) fn start_thread(main: ThreadMain) -> io::Result<usize> {
    const PIN: u32 = GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN;
    // SAFETY: the address is in this module, the handle has a place, and the function is safe.
    let thread = unsafe {
        GetModuleHandleExW(PIN, (main as *const ()).cast(), &mut ptr::null_mut());
        CreateThread(ptr::null(), 0, Some(main), ptr::null(), 0, ptr::null_mut())
    };
    if thread.is_null() { Err(io::Error::last_os_error()) } else { Ok(thread.expose_provenance()) }
}

/// # Safety
/// `thread` is from [`start_thread`], and is not used afterwards.
pub(crate) unsafe fn join(thread: usize) {
    // SAFETY: the caller guarantees that the handle is open, and gives it up.
    unsafe {
        WaitForSingleObject(ptr::with_exposed_provenance_mut(thread), INFINITE);
        CloseHandle(ptr::with_exposed_provenance_mut(thread));
    }
}

/// A program ends with its `main` here.
pub(crate) fn is_last_thread(_has_companion: bool) -> bool {
    false
}

/// If this code is in a DLL, has `hook` run when that is detached, after its `DllMain`.
pub(crate) fn on_detach(hook: extern "C" fn()) {
    unsafe extern "C" {
        static __ImageBase: u8;
        safe fn atexit(hook: extern "C" fn()) -> i32;
    }
    // SAFETY: null names the program's own file.
    if !ptr::addr_eq(unsafe { GetModuleHandleW(ptr::null()) }, &raw const __ImageBase) {
        atexit(hook);
    }
}

pub(crate) fn has_fence() -> bool {
    true
}

pub(crate) fn register_fence() -> bool {
    true
}

pub(crate) fn fence_all_threads() -> bool {
    // SAFETY: the call has no conditions.
    unsafe { FlushProcessWriteBuffers() };
    true
}

pub(crate) fn write_error(bytes: &[u8]) {
    let (len, mut written) = (bytes.len() as u32, 0);
    // SAFETY: the pointer and the length are those of a slice. A bad handle only fails the call.
    unsafe {
        WriteFile(GetStdHandle(STD_ERROR_HANDLE), bytes.as_ptr(), len, &raw mut written, ptr::null_mut())
    };
}

/// A reservation cannot be cut. So a padded one finds a place, and makes way for one that fits. If another thread
/// keeps getting there first, the padding stays reserved until [`unmap`].
pub(crate) fn reserve(len: usize, align: usize) -> Option<usize> {
    const TRIES: usize = 4;
    let padded = len.checked_add(align.saturating_sub(GRANULARITY))?;
    let reserve_at = |address: usize, len: usize| {
        attempt(Syscall::Map, || {
            // SAFETY: it fails if anything is there.
            let first = unsafe { VirtualAlloc(pointer(address), len, MEM_RESERVE, PAGE_READWRITE) };
            (!first.is_null()).then(|| first.expose_provenance().next_multiple_of(align))
        })
    };
    for _ in 0..if padded > len { TRIES } else { 0 } {
        let start = reserve_at(0, padded)?;
        // SAFETY: the reservation is new.
        let exact = if unsafe { unmap(start..start + len) } { reserve_at(start, len) } else { Some(start) };
        if exact.is_some() {
            return exact;
        }
    }
    reserve_at(0, padded)
}

/// # Safety
/// `range` is part of a mapping of ours.
pub(crate) unsafe fn commit(range: Range<usize>) -> bool {
    // SAFETY: committing leaves pages that are already committed as they are.
    let call = || unsafe { VirtualAlloc(pointer(range.start), range.len(), MEM_COMMIT, PAGE_READWRITE) };
    attempt(Syscall::Commit, || ptr::NonNull::new(call())).is_some()
}

/// # Safety
/// `range` is a mapping of ours that nobody uses.
pub(crate) unsafe fn unmap(range: Range<usize>) -> bool {
    // SAFETY: the query writes only to the structure, and names the reservation that the caller gives up.
    let call = || unsafe {
        let mut info: MEMORY_BASIC_INFORMATION = mem::zeroed();
        VirtualQuery(pointer(range.start), &raw mut info, size_of_val(&info)) != 0
            && VirtualFree(info.AllocationBase, 0, MEM_RELEASE) != 0
    };
    attempt(Syscall::Unmap, || call().then_some(())).is_some()
}

/// # Safety
/// `range` is part of a mapping of ours that nobody uses. It is not empty.
pub(crate) unsafe fn discard(range: Range<usize>) -> bool {
    // SAFETY: the caller guarantees that the range is ours and unused.
    let call = || unsafe { VirtualFree(pointer(range.start), range.len(), MEM_DECOMMIT) != 0 };
    attempt(Syscall::Advise, || call().then_some(())).is_some()
}

/// The addresses stay reserved.
///
/// # Safety
/// `tail` is the end of a mapping of ours, and nobody uses it afterwards.
pub(crate) unsafe fn truncate(tail: Range<usize>) -> bool {
    // SAFETY: the caller gives the tail up.
    unsafe { discard(tail) }
}

/// [`truncate`] has left `_range` reserved.
pub(crate) fn extend(_range: Range<usize>) -> bool {
    true
}

/// # Safety
/// None: a mapping cannot be lengthened here.
pub(crate) unsafe fn lengthen(_range: Range<usize>, _len: usize, _align: usize) -> Option<usize> {
    attempt(Syscall::Remap, || None)
}

pub(crate) fn prefer_huge_pages(_range: Range<usize>) {}

pub(crate) fn forbid_huge_pages(_range: Range<usize>) {}

pub(crate) fn split_huge_page(_page: usize) {}

/// # Safety
/// None: Windows cannot move pages.
pub(crate) unsafe fn remap(_from: Range<usize>, _to: usize) -> bool {
    false
}
