//! C++'s `new` and `delete`, in all twenty forms.
//!
//! A program may replace any of them, or `malloc`. So each form goes to the one that the standard defines it by,
//! as the program binds that, and only four reach `malloc` and `free`.

use crate::exception::{new_handler, or_null, throw_bad_alloc};
use core::ffi::c_void;
use core::hint::black_box;

weak_functions!("_Z[nd][walv]*":
    "_Znwm" => own new,
    "_Znam" => bound "_Znwm",
    "_ZnwmSt11align_val_t" => own new_aligned,
    "_ZnamSt11align_val_t" => bound "_ZnwmSt11align_val_t",
    "_ZnwmRKSt9nothrow_t" => own try_new,
    "_ZnamRKSt9nothrow_t" => own try_new_array,
    "_ZnwmSt11align_val_tRKSt9nothrow_t" => own try_new_aligned,
    "_ZnamSt11align_val_tRKSt9nothrow_t" => own try_new_array_aligned,
    "_ZdlPv" => bound "free",
    "_ZdlPvm" => bound "_ZdlPv",
    "_ZdlPvRKSt9nothrow_t" => bound "_ZdlPv",
    "_ZdaPv" => bound "_ZdlPv",
    "_ZdaPvm" => bound "_ZdaPv",
    "_ZdaPvRKSt9nothrow_t" => bound "_ZdaPv",
    "_ZdlPvSt11align_val_t" => bound "free",
    "_ZdlPvmSt11align_val_t" => bound "_ZdlPvSt11align_val_t",
    "_ZdlPvSt11align_val_tRKSt9nothrow_t" => bound "_ZdlPvSt11align_val_t",
    "_ZdaPvSt11align_val_t" => bound "_ZdlPvSt11align_val_t",
    "_ZdaPvmSt11align_val_t" => bound "_ZdaPvSt11align_val_t",
    "_ZdaPvSt11align_val_tRKSt9nothrow_t" => bound "_ZdaPvSt11align_val_t",
);

/// Calls the new-handler until `allocate` succeeds, and throws when there is none.
#[cold]
#[inline(never)]
fn persist(allocate: &dyn Fn() -> *mut c_void) -> *mut c_void {
    loop {
        let Some(handler) = new_handler() else { throw_bad_alloc() };
        // SAFETY: the program set it for this.
        unsafe { handler() };
        let block = allocate();
        if !block.is_null() {
            return block;
        }
    }
}

#[inline(always)]
fn or_persist(allocate: impl Fn() -> *mut c_void) -> *mut c_void {
    let block = allocate();
    if block.is_null() { persist(&allocate) } else { block }
}

// `black_box` keeps the compiler from calling our own function where the program has bound another.
extern "C-unwind" fn new(size: usize) -> *mut c_void {
    let malloc = black_box(crate::malloc::malloc as extern "C" fn(usize) -> *mut c_void);
    or_persist(|| malloc(size.max(1)))
}

extern "C-unwind" fn new_aligned(size: usize, align: usize) -> *mut c_void {
    let aligned_alloc = black_box(crate::malloc::aligned_alloc as extern "C" fn(usize, usize) -> *mut c_void);
    // Another `aligned_alloc` may insist on a multiple of the alignment.
    let size = size.max(1).checked_next_multiple_of(align).unwrap_or(usize::MAX);
    or_persist(|| aligned_alloc(align, size))
}

extern "C" fn try_new(size: usize) -> *mut c_void {
    let operator = weak_address!("_Znwm");
    // SAFETY: it is an operator `new`.
    unsafe { or_null(size, 0, operator) }
}

extern "C" fn try_new_array(size: usize) -> *mut c_void {
    let operator = weak_address!("_Znam");
    // SAFETY: it is an operator `new`.
    unsafe { or_null(size, 0, operator) }
}

extern "C" fn try_new_aligned(size: usize, align: usize) -> *mut c_void {
    let operator = weak_address!("_ZnwmSt11align_val_t");
    // SAFETY: it is an operator `new`.
    unsafe { or_null(size, align, operator) }
}

extern "C" fn try_new_array_aligned(size: usize, align: usize) -> *mut c_void {
    let operator = weak_address!("_ZnamSt11align_val_t");
    // SAFETY: it is an operator `new`.
    unsafe { or_null(size, align, operator) }
}
