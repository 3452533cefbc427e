//! Being the first to register fork handlers, so that ours take their locks last, as glibc's malloc does.
//!
//! A library that the program links runs its constructors before ours, whether we are preloaded or an archive. But
//! each `pthread_atfork` ends in `__register_atfork`, so we stand in front of that. In a static program glibc's own
//! definition wins, and there our constructor is the first.

use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use snugalloc::SnugAlloc;

type Handler = Option<unsafe extern "C" fn()>;
type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;

weak_functions!("__register_atfork*": "__register_atfork" => own register,);

/// # Safety
/// As for glibc's function.
unsafe extern "C" fn register(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    owner: *mut c_void,
) -> c_int {
    // Relaxed: every thread would store the same value.
    static NEXT: AtomicPtr<c_void> = AtomicPtr::new(core::ptr::null_mut());
    // SAFETY: the name ends in zero, and is that of a function of the type `Register`. The caller guarantees that the
    // handlers and `owner` are valid for glibc's function, which gets them unchanged.
    unsafe {
        if NEXT.load(Relaxed).is_null() {
            NEXT.store(libc::dlsym(libc::RTLD_NEXT, c"__register_atfork".as_ptr()), Relaxed);
        }
        // A static program that has no such function has no `fork` either.
        let next = core::mem::transmute::<*mut c_void, Option<Register>>(NEXT.load(Relaxed));
        // Our own registration comes through here too, and finds that it has begun.
        SnugAlloc::register_fork_handlers_before(|| {
            next.map_or(0, |next| next(prepare, parent, child, owner))
        })
    }
}
