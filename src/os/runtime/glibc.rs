//! glibc: the order of fork handlers, its list of streams, and whether a library is being unloaded.

use super::Handlers;
use core::ffi::{CStr, c_int, c_void};
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

/// The address of a symbol that not every release of glibc has. It takes assembly to say so in stable Rust.
macro_rules! optional {
    ($name:ident) => {{
        cfg_select! {
            any(
                target_arch = "x86", target_arch = "x86_64", target_arch = "arm", target_arch = "aarch64",
                target_arch = "riscv32", target_arch = "riscv64", target_arch = "loongarch64", target_arch = "s390x",
            ) => {{
                unsafe extern "C" {
                    static $name: u8;
                }
                // SAFETY: the directive makes no instruction.
                unsafe { core::arch::asm!(concat!(".weak ", stringify!($name)), options(nomem, nostack)) };
                NonNull::new(core::hint::black_box(&raw const $name).cast_mut())
            }}
            _ => { None::<NonNull<u8>> }
        }
    }};
}

/// The address of `_dl_find_object`, which glibc has since 2.35.
#[cfg(has_guard)]
pub(crate) fn object_finder() -> Option<NonNull<u8>> {
    optional!(_dl_find_object)
}

/// Whether the process has, or ever had, a second thread. glibc tells since 2.32.
pub(crate) fn has_threads() -> Option<bool> {
    // SAFETY: it is a byte that anybody may read, and that changes only while there is one thread.
    optional!(__libc_single_threaded)
        .map(|flag| unsafe { AtomicU8::from_ptr(flag.as_ptr()) }.load(Relaxed) == 0)
}

/// Whether no other object can have registered fork handlers before ours, and whether every `fork` that can meet
/// another runs ours. Relaxed: they are settled with the registration, while there is one thread.
static IS_FIRST: AtomicBool = AtomicBool::new(false);
static SEES_EVERY_FORK: AtomicBool = AtomicBool::new(false);
/// Relaxed: it is set as the object starts.
static IS_REGISTERED: AtomicBool = AtomicBool::new(false);

/// For code that stands in front of `__register_atfork`, and so can register before everybody else.
pub(crate) fn claim_first_handlers() {
    if !IS_REGISTERED.load(Relaxed) {
        IS_FIRST.store(true, Relaxed);
    }
}

/// Whether this code is in the program itself, or in a library that is never unloaded.
pub(crate) fn stays_loaded() -> bool {
    const UNKNOWN: u8 = 2;
    // Relaxed: every thread would store the same value.
    static ANSWER: AtomicU8 = AtomicU8::new(UNKNOWN);
    if ANSWER.load(Relaxed) == UNKNOWN {
        let mut is_program = true;
        // A static program allocates before it has listed itself, so no object may have this code.
        let may_go = any_object(&mut |object| {
            !core::mem::take(&mut is_program) && object.has_this_code() && !object.is_never_unloaded()
        });
        ANSWER.store((!may_go).into(), Relaxed);
    }
    ANSWER.load(Relaxed) == 1
}

pub(crate) fn register(Handlers { prepare, parent, child }: Handlers) -> bool {
    type Handler = extern "C" fn();
    unsafe extern "C" {
        fn __register_atfork(
            prepare: Handler,
            parent: Handler,
            child: Handler,
            owner: *const c_void,
        ) -> c_int;
    }
    SEES_EVERY_FORK.store(stays_loaded() && has_threads() != Some(true), Relaxed);
    // SAFETY: the handlers are safe functions, and outlast their registration.
    let status = unsafe {
        // `exit` takes an owner's handlers away, even between the two halves of another thread's `fork`.
        if stays_loaded() {
            __register_atfork(prepare, parent, child, ptr::null())
        } else {
            libc::pthread_atfork(Some(prepare), Some(parent), Some(child))
        }
    };
    if SEES_EVERY_FORK.load(Relaxed) && !IS_FIRST.load(Relaxed) {
        let is_glibc = |object: &Object<'_>| object.mentions(c"_IO_iter_begin");
        let may_have_handlers = &mut |object: &Object<'_>| {
            !object.has_this_code() && object.mentions(c"__register_atfork") && !is_glibc(object)
        };
        IS_FIRST.store(!any_object(may_have_handlers), Relaxed);
    }
    IS_REGISTERED.store(status == 0, Relaxed);
    status == 0
}

fn call(function: Option<NonNull<u8>>) -> bool {
    // SAFETY: the callers name functions with no argument and no result.
    function
        .map(|function| unsafe { core::mem::transmute::<NonNull<u8>, extern "C" fn()>(function)() })
        .is_some()
}

/// Takes the lock of the list of all streams, and tells whether it did. `fork` takes it after the handlers, and
/// its holder may be waiting for a thread that allocates, so it must come before the allocators' locks.
///
/// It is left alone where taking it could hang a program:
/// - Another object's handler may run after ours, and wait for a thread that is in `fopen`.
/// - A `fork` that began without our handlers waits for it under a lock that ours needs next.
/// - With one thread, a signal may have interrupted its holder.
pub(crate) fn lock_streams() -> bool {
    let is_safe = IS_FIRST.load(Relaxed) && SEES_EVERY_FORK.load(Relaxed) && has_threads() != Some(false);
    is_safe && call(optional!(_IO_list_lock))
}

pub(crate) fn unlock_streams(in_child: bool) {
    call(if in_child { optional!(_IO_list_resetlock) } else { optional!(_IO_list_unlock) });
}

/// One of the program's loaded objects, while the loader shows it.
struct Object<'info>(&'info libc::dl_phdr_info);

impl Object<'_> {
    /// The addresses of each segment of this type.
    fn segments(&self, kind: u32) -> impl Iterator<Item = core::ops::Range<usize>> {
        // SAFETY: the loader gives that many headers.
        let headers = (0..self.0.dlpi_phnum.into()).map(|number| unsafe { &*self.0.dlpi_phdr.add(number) });
        headers.filter(move |header| header.p_type == kind).map(|header| {
            let start = (self.0.dlpi_addr as usize).wrapping_add(header.p_vaddr as usize);
            start..start + header.p_memsz as usize
        })
    }

    fn contains(&self, address: usize) -> bool {
        self.segments(libc::PT_LOAD).any(|bytes| bytes.contains(&address))
    }

    fn has_this_code(&self) -> bool {
        self.contains((&raw const IS_FIRST).addr())
    }

    /// The value of an entry of the dynamic section.
    fn entry(&self, tag: usize) -> Option<usize> {
        let bytes = self.segments(libc::PT_DYNAMIC).next()?;
        let first = ptr::with_exposed_provenance::<[usize; 2]>(bytes.start);
        // SAFETY: the section is loaded, and each entry is two words.
        let entries = unsafe { slice::from_raw_parts(first, bytes.len() / size_of::<[usize; 2]>()) };
        entries.iter().take_while(|entry| entry[0] != 0).find(|entry| entry[0] == tag).map(|entry| entry[1])
    }

    fn is_never_unloaded(&self) -> bool {
        const FLAGS_1: usize = 0x6fff_fffb;
        const NO_DELETE: usize = 8;
        self.entry(FLAGS_1).is_some_and(|flags| flags & NO_DELETE != 0)
    }

    /// Whether `name` is among its dynamic symbols' names.
    fn mentions(&self, name: &CStr) -> bool {
        const STRINGS: usize = 5;
        const STRINGS_LEN: usize = 10;
        let (Some(strings), Some(len)) = (self.entry(STRINGS), self.entry(STRINGS_LEN)) else { return false };
        // The loader relocates the entry only where the section can be written.
        let places = [strings, strings.wrapping_add(self.0.dlpi_addr as usize)];
        places.into_iter().find(|&start| self.contains(start)).is_some_and(|start| {
            let (strings, name) = (ptr::with_exposed_provenance(start), name.to_bytes_with_nul());
            // SAFETY: the table is loaded, and is that long.
            !unsafe { libc::memmem(strings, len, name.as_ptr().cast(), name.len()) }.is_null()
        })
    }
}

type Test<'test> = &'test mut dyn FnMut(&Object<'_>) -> bool;

/// Whether any loaded object passes `test`. The program itself comes first.
fn any_object(mut test: Test<'_>) -> bool {
    unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, test: *mut c_void) -> c_int {
        // SAFETY: the loader gives an object's record, and what it was given below.
        unsafe { (*test.cast::<Test<'_>>())(&Object(&*info)) }.into()
    }
    // SAFETY: the callback takes a `Test`.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut test).cast()) != 0 }
}

/// Whether the destructors that are running were called by `dlclose`. They are also called by `exit`, while
/// other threads go on, and only the stack tells the two apart. If it cannot be read, the answer is no.
#[cfg(not(target_arch = "arm"))]
pub(crate) fn is_in_dlclose() -> bool {
    type Visitor = unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int;
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: Visitor, argument: *mut c_void) -> c_int;
        fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    }
    const GO_ON: c_int = 0;
    const STOP: c_int = 4;
    unsafe extern "C" fn visit(frame: *mut c_void, answer: *mut c_void) -> c_int {
        // SAFETY: the unwinder gives a frame, and what it was given below. `dladdr` takes any address, and
        // gives null or a name.
        unsafe {
            let (call, mut info) =
                (_Unwind_GetIP(frame).wrapping_sub(1), core::mem::zeroed::<libc::Dl_info>());
            if libc::dladdr(ptr::without_provenance(call), &raw mut info) == 0 || info.dli_sname.is_null() {
                return GO_ON;
            }
            let name = CStr::from_ptr(info.dli_sname);
            *answer.cast::<bool>() = name == c"dlclose";
            if name == c"dlclose" || name == c"exit" { STOP } else { GO_ON }
        }
    }
    let mut answer = false;
    // SAFETY: the callback takes a `bool`.
    unsafe { _Unwind_Backtrace(visit, (&raw mut answer).cast()) };
    answer
}

/// The unwinder of 32-bit ARM has a different interface, so the answer is always no.
#[cfg(target_arch = "arm")]
pub(crate) fn is_in_dlclose() -> bool {
    false
}
