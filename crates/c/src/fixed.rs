//! A fixed heap over the caller's buffer.
//!
//! Each function needs its `heap` to be from `snug_heap_init`, a block to be null or a live one of that heap,
//! and its other pointers to be as `snug.h` says.

use crate::errno::{no_memory, set_errno};
use core::alloc::Layout;
use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::{NonNull, null_mut};
use snugalloc::{AllocError, CompactHeap, Fit, Heap};
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

const ALIGN: usize = 16;

fn fail<T>(code: c_int) -> *mut T {
    set_errno(code);
    null_mut()
}

/// Serves a request of `size` bytes by the fit with this number.
fn serve(
    size: usize,
    fit: c_int,
    place: impl FnOnce(Layout, Fit) -> Result<NonNull<u8>, AllocError>,
) -> *mut c_void {
    let Some(&fit) = [Fit::Best, Fit::First, Fit::Next, Fit::Worst].get(fit as usize) else {
        return fail(libc::EINVAL);
    };
    let block = Layout::from_size_align(size, ALIGN).ok().and_then(|layout| place(layout, fit).ok());
    block.map_or_else(|| fail(libc::ENOMEM), |block| block.as_ptr().cast())
}

fn status(outcome: io::Result<()>) -> c_int {
    outcome.inspect_err(|error| set_errno(error.raw_os_error().unwrap_or(libc::EIO))).map_or(-1, |()| 0)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_init(buffer: *mut c_void, len: usize) -> *mut CompactHeap {
    let front = buffer.addr().wrapping_neg() % align_of::<CompactHeap>() + size_of::<CompactHeap>();
    let (mut heap, region) = (Heap::new(), buffer.cast::<u8>().wrapping_add(front));
    // SAFETY: the caller gives us the buffer. The heap's value goes in front of its region, aligned.
    unsafe {
        if buffer.is_null() || len < front || heap.add_region(region, len - front).is_err() {
            return fail(libc::EINVAL);
        }
        let place = region.cast::<CompactHeap>().sub(1);
        place.write(heap.into());
        place
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_alloc(heap: &CompactHeap, size: usize, fit: c_int) -> *mut c_void {
    serve(size, fit, |layout, fit| heap.allocate_with(layout, fit))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_realloc(
    heap: &CompactHeap,
    block: *mut c_void,
    size: usize,
    fit: c_int,
) -> *mut c_void {
    // SAFETY: the caller guarantees that `block` is null or a live block of `heap`. A block's usable size at its
    // alignment is a layout that fits it.
    unsafe {
        let Some(old) = NonNull::new(block.cast::<u8>()) else { return snug_heap_alloc(heap, size, fit) };
        if size == 0 {
            heap.c_free(old.as_ptr());
            return null_mut();
        }
        let layout = Layout::from_size_align_unchecked(heap.usable_size(old), ALIGN);
        serve(size, fit, |_, fit| heap.reallocate_with(old, layout, size, fit))
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_free(heap: &CompactHeap, block: *mut c_void) {
    // SAFETY: the caller guarantees that `block` is null or a live block of `heap`.
    unsafe { heap.c_free(block.cast()) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_check(heap: &CompactHeap, message: *mut c_char, len: usize) -> c_int {
    let damage = heap.peek(Heap::check).err();
    if !message.is_null() && len > 0 {
        let mut text = io::Cursor::new([0_u8; 160]);
        damage.inspect(|damage| _ = write!(text, "{damage}"));
        let written = (text.position() as usize).min(len - 1);
        // SAFETY: the caller gives room for `len` bytes.
        unsafe {
            message.copy_from_nonoverlapping(text.get_ref().as_ptr().cast(), written);
            message.add(written).write(0);
        }
    }
    -c_int::from(damage.is_some())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_print(heap: &CompactHeap, stream: *mut libc::FILE) -> c_int {
    status(heap.peek(Heap::snapshot).map_err(no_memory).and_then(|snapshot| {
        // SAFETY: the caller gives an open stream, and the text is that long.
        unsafe {
            let is_stdout = libc::fileno(stream) == libc::STDOUT_FILENO;
            let text =
                if is_stdout { snapshot.picture().for_stdout() } else { snapshot.picture() }.to_string();
            let written = libc::fwrite(text.as_ptr().cast(), 1, text.len(), stream);
            if written == text.len() { Ok(()) } else { Err(io::Error::last_os_error()) }
        }
    }))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn snug_heap_save(heap: &CompactHeap, path: *const c_char) -> c_int {
    // SAFETY: the caller gives a string that ends in zero.
    let path = OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes());
    status(heap.peek(Heap::snapshot).map_err(no_memory).and_then(|snapshot| snapshot.save(path)))
}
