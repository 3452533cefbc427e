//! Throwing and catching C++ exceptions, without being linked to a C++ runtime.
//!
//! The runtime is looked for only when `new` has failed. It may have been linked in part, or loaded long after us.

use crate::fatal::die;
use core::arch::naked_asm;
use core::ffi::{CStr, c_char, c_int, c_void};
use core::mem::transmute;
use core::ptr::{self, NonNull};

unsafe extern "C-unwind" {
    fn _Unwind_RaiseException(exception: *mut c_void) -> c_int;
}

unsafe extern "C" {
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_SetIP(frame: *mut c_void, address: usize);
    fn _Unwind_SetGR(frame: *mut c_void, register: c_int, value: usize);
}

/// A symbol of the C++ runtime, if the process has it.
macro_rules! runtime {
    ($name:literal) => {
        NonNull::new(weak_address!($name)).or_else(|| search(concat!($name, "\0")))
    };
}

/// The path of a loaded object, if there is one with that `number`.
fn object(number: usize) -> Option<[u8; 4096]> {
    type Quest = (usize, [u8; 4096]);
    unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, quest: *mut c_void) -> c_int {
        // SAFETY: the loader gives an object's record with its name, and what it was given below.
        let (name, (to_skip, path)) =
            unsafe { (CStr::from_ptr((*info).dlpi_name), &mut *quest.cast::<Quest>()) };
        if let Some(fewer) = to_skip.checked_sub(1) {
            *to_skip = fewer;
            return 0;
        }
        path[..4095].iter_mut().zip(name.to_bytes()).for_each(|(place, &byte)| *place = byte);
        1
    }
    let mut quest: Quest = (number, [0; 4096]);
    // SAFETY: the callback takes a `Quest`.
    (unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut quest).cast()) } == 1).then_some(quest.1)
}

/// Looks for `name`, which ends in zero, among what each object depends on: a library that was opened with
/// `RTLD_LOCAL` keeps its runtime to itself.
#[cold]
fn search(name: &str) -> Option<NonNull<c_void>> {
    // SAFETY: the strings end in zero, nothing is loaded, and each handle is closed once.
    unsafe {
        // Not by its name, which would make the linker warn about every static program.
        let open = libc::dlsym(libc::RTLD_DEFAULT, c"dlopen".as_ptr());
        let open =
            transmute::<*mut c_void, Option<unsafe extern "C" fn(*const u8, c_int) -> *mut c_void>>(open);
        let found = (0..).map_while(object).find_map(|path| {
            let handle = NonNull::new(open?(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD))?;
            let symbol = libc::dlsym(handle.as_ptr(), name.as_ptr().cast());
            libc::dlclose(handle.as_ptr());
            NonNull::new(symbol)
        });
        libc::dlerror();
        found
    }
}

type Handler = unsafe extern "C-unwind" fn();

pub fn new_handler() -> Option<Handler> {
    let get = runtime!("_ZSt15get_new_handlerv")?;
    // SAFETY: that is the type of `std::get_new_handler`.
    unsafe { transmute::<NonNull<c_void>, extern "C" fn() -> Option<Handler>>(get)() }
}

/// What the unwinder needs of an exception of a language of its own.
#[repr(C, align(16))]
struct Bare([u64; 4]);
const BARE_CLASS: u64 = u64::from_be_bytes(*b"SNUG\0NEW");

pub fn throw_bad_alloc() -> ! {
    if let Some(throw) = runtime!("_ZSt17__throw_bad_allocv") {
        // SAFETY: that is the type of `std::__throw_bad_alloc`.
        unsafe { transmute::<NonNull<c_void>, extern "C-unwind" fn() -> !>(throw)() }
    }
    throw_a_likeness();
    // The program has no code to catch with, so only `or_null` can.
    let mut exception = Bare([BARE_CLASS, 0, 0, 0]);
    // SAFETY: the exception is whole, and `caught` reads only its class, which is passed by itself.
    unsafe { _Unwind_RaiseException((&raw mut exception).cast()) };
    die(b"snugalloc: operator new is out of memory, and nothing catches std::bad_alloc\n")
}

/// A static link brings `std::bad_alloc` only to a program that names it. This throws a class of the same name
/// and base, as the Itanium C++ ABI lays it out. It returns if the program cannot throw at all.
fn throw_a_likeness() -> Option<()> {
    #[repr(C)]
    struct Thrown {
        /// The object: a pointer to its first virtual function.
        object: *const *const c_void,
        /// The offset to the top, the type, the two destructors, and `what`.
        virtual_table: [*const c_void; 5],
        /// The `type_info`: its own virtual table, the name, and the base.
        type_info: [*const c_void; 3],
    }
    extern "C" fn destroy(_: *mut c_void) {}
    extern "C" fn what(_: *mut c_void) -> *const c_char {
        c"std::bad_alloc".as_ptr()
    }
    type Throw = unsafe extern "C-unwind" fn(*mut Thrown, *const c_void, extern "C" fn(*mut c_void)) -> !;

    let (allocate, throw) = (runtime!("__cxa_allocate_exception")?, runtime!("__cxa_throw")?);
    let (kind, base) = (runtime!("_ZTVN10__cxxabiv120__si_class_type_infoE")?, runtime!("_ZTISt9exception")?);
    // SAFETY: these are the functions' types. The tables lie in the exception, so they last as long as it does.
    unsafe {
        let thrown =
            transmute::<NonNull<c_void>, extern "C" fn(usize) -> *mut Thrown>(allocate)(size_of::<Thrown>());
        let type_info = (&raw const (*thrown).type_info).cast();
        thrown.write(Thrown {
            object: &raw const (*thrown).virtual_table[2],
            virtual_table: [ptr::null(), type_info, destroy as _, destroy as _, what as _],
            type_info: [
                kind.cast::<usize>().add(2).as_ptr().cast(),
                c"St9bad_alloc".as_ptr().cast(),
                base.as_ptr(),
            ],
        });
        transmute::<NonNull<c_void>, Throw>(throw)(thrown, type_info, destroy)
    }
}

/// The bytes from the return address of the call in [`or_null`] to where it goes on after an exception.
const TO_LANDING: usize = if cfg!(target_arch = "x86_64") { 2 } else { 4 };

/// Gives what `operator` gives for the two arguments, or null if it throws.
///
/// # Safety
/// `operator` is a C++ `operator new` that takes a size, and perhaps an alignment.
#[unsafe(naked)]
pub unsafe extern "C" fn or_null(size: usize, align: usize, operator: *mut c_void) -> *mut c_void {
    /// The unwinder's table names a personality through a pointer.
    static PERSONALITY: Personality = personality;
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        ".hidden {personality}",
        ".cfi_personality 0x9b, {personality}",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call rdx",
        "jmp 2f",
        "mov rdi, rax",
        "mov rsi, rdx",
        "call {caught}",
        "2: pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        personality = sym PERSONALITY,
        caught = sym caught,
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        ".hidden {personality}",
        ".cfi_personality 0x9b, {personality}",
        "stp x29, x30, [sp, -16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        "blr x2",
        "b 2f",
        "bl {caught}",
        "2: ldp x29, x30, [sp], 16",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
        personality = sym PERSONALITY,
        caught = sym caught,
    );
}

type Personality = unsafe extern "C" fn(c_int, c_int, u64, *mut c_void, *mut c_void) -> c_int;

/// Catches everything but a thread's cancellation.
///
/// # Safety
/// The unwinder calls it for the frame of [`or_null`].
unsafe extern "C" fn personality(
    _: c_int,
    actions: c_int,
    class: u64,
    exception: *mut c_void,
    frame: *mut c_void,
) -> c_int {
    const SEARCH: c_int = 1;
    const FORCED: c_int = 8;
    const FOUND: c_int = 6;
    const INSTALL: c_int = 7;
    const GO_ON: c_int = 8;
    if actions & FORCED != 0 {
        return GO_ON;
    }
    if actions & SEARCH != 0 {
        return FOUND;
    }
    // SAFETY: the unwinder gives the frame of `or_null`, whose landing lies `TO_LANDING` bytes after its return
    // address. Registers 0 and 1 are those that a landing may be given values in.
    unsafe {
        _Unwind_SetGR(frame, 0, exception.expose_provenance());
        _Unwind_SetGR(frame, 1, class as usize);
        _Unwind_SetIP(frame, _Unwind_GetIP(frame) + TO_LANDING);
    }
    INSTALL
}

/// Has the runtime count the exception as caught, and destroy it.
///
/// # Safety
/// `exception` has just been caught, and is of this `class`.
unsafe extern "C" fn caught(exception: *mut c_void, class: u64) -> *mut c_void {
    if class != BARE_CLASS
        && let (Some(begin), Some(end)) = (runtime!("__cxa_begin_catch"), runtime!("__cxa_end_catch"))
    {
        // SAFETY: the caller guarantees that `exception` has just been caught, and these are the functions' types.
        unsafe {
            transmute::<NonNull<c_void>, extern "C" fn(*mut c_void) -> *mut c_void>(begin)(exception);
            transmute::<NonNull<c_void>, extern "C" fn()>(end)();
        }
    }
    ptr::null_mut()
}
