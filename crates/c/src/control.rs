//! The calls by which a server runs its heap: settings, metrics and compaction. `snug.h` documents them.

use crate::errno::fail_with;
use crate::fatal::say;
use crate::process::{ALLOCATOR, counted_size};
use crate::report::{recorder_if_any, start_counting};
use crate::tls::local;
use core::ffi::{CStr, c_char, c_int, c_void};
use core::time::Duration;
use snugalloc::Setting;

/// # Safety
/// Each is null, or ends in zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_set(name: *const c_char, value: *const c_char) -> c_int {
    // SAFETY: the caller guarantees that a text which is not null ends in zero.
    let text =
        |text: *const c_char| unsafe { text.as_ref().map_or(c"", |it| CStr::from_ptr(it)) }.to_string_lossy();
    let Err(error) = Setting::parse(&text(name), &text(value)).and_then(|setting| ALLOCATOR.set(setting))
    else {
        return 0;
    };
    say(format!("snugalloc: {error}\n").as_bytes());
    fail_with(error)
}

/// # Safety
/// `size` bytes can be written at `metrics`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_get_metrics(metrics: *mut c_void, size: usize) {
    let it = ALLOCATOR.metrics();
    let [limit, soft_limit] = [it.limit_bytes, it.soft_limit_bytes].map(|bytes| bytes.unwrap_or(0));
    let [used, cached, idle, held, peak, limit, soft_limit] =
        [it.used_bytes, it.cached_bytes, it.idle_bytes, it.held_bytes, it.peak_used_bytes, limit, soft_limit]
            .map(|it| it as u64);
    // New fields go at the end.
    let fields =
        [used, cached, idle, held, peak, limit, soft_limit, it.purges, it.refusals, it.soft_limit_crossings];
    // SAFETY: the caller guarantees that `size` bytes can be written, and no more are.
    unsafe {
        metrics.cast::<u8>().write_bytes(0, size);
        metrics.cast::<u8>().copy_from_nonoverlapping(fields.as_ptr().cast(), size.min(size_of_val(&fields)));
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn snug_thread_bytes(allocated: Option<&mut u64>, freed: Option<&mut u64>) {
    start_counting();
    // SAFETY: it is this thread's `Local`.
    let bytes = unsafe { ALLOCATOR.thread_bytes_on(local()) };
    allocated.into_iter().for_each(|place| *place = bytes.allocated);
    freed.into_iter().for_each(|place| *place = bytes.freed);
}

#[unsafe(no_mangle)]
pub extern "C" fn snug_wait_for_soft_limit(timeout_ms: c_int) -> c_int {
    ALLOCATOR.wait_for_soft_limit(timeout_ms.try_into().map_or(Duration::MAX, Duration::from_millis)).into()
}

/// # Safety
/// `block` is null or a live block, which nobody uses during the call. Afterwards only the result is used.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_compact(block: *mut c_void) -> *mut c_void {
    // A trace has no line for a move.
    if block.is_null() || recorder_if_any().is_some() {
        return block;
    }
    // SAFETY: the caller guarantees that the block is live and theirs, and the `Local` is this thread's.
    unsafe {
        let before = counted_size(block.cast());
        let moved = ALLOCATOR.compact_on(local(), block.cast(), None);
        if moved != block.cast() {
            ALLOCATOR.count_bytes(local(), counted_size(moved), before);
        }
        moved.cast()
    }
}
