//! This thread's [`Local`], in the initial-exec model.
//!
//! A shared library's ordinary thread-local access goes through `__tls_get_addr`, which is slow and may call
//! malloc. Stable Rust cannot choose the model, so the storage and the access are assembly.

use snugalloc::{Bound, Local};

const SIZE: usize = size_of::<Local>();
const _: () = assert!(align_of::<Local>() <= 8);

#[cfg(not(all(target_pointer_width = "64", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!("the C library needs x86-64 or AArch64: it has no thread-local access for other processors");

core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",%nobits",
    ".balign 16",
    ".globl snug_local",
    ".hidden snug_local",
    ".type snug_local,%tls_object",
    ".size snug_local,{size}",
    "snug_local: .zero {size}",
    ".popsection",
    size = const SIZE,
);

#[inline(always)]
fn place() -> *const Local {
    let local: *const Local;
    // SAFETY: this is the processor's sequence for the address of an initial-exec variable. It is not `pure`, so the
    // compiler cannot keep its result across a switch of stacks, after which the code may be on another thread.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!(
            "mov {0}, qword ptr fs:[0]",
            "add {0}, qword ptr [rip + snug_local@GOTTPOFF]",
            out(reg) local,
            options(nomem, nostack),
        );
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!(
            "mrs {0}, tpidr_el0",
            "adrp {1}, :gottprel:snug_local",
            "ldr {1}, [{1}, :gottprel_lo12:snug_local]",
            "add {0}, {0}, {1}",
            out(reg) local,
            out(reg) _,
            options(nomem, nostack, preserves_flags),
        );
    }
    local
}

/// The reference must stay on this thread, which it does because a `Local` is not `Sync`.
#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: the storage is this thread's for its whole life, and zeros are a new `Local`.
    unsafe { &*place() }
}

/// The first word of the [`Local`].
#[inline(always)]
pub fn bound() -> Bound {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this is the processor's sequence for reading an initial-exec variable, and that word is a `Bound`.
    unsafe {
        let word: *const u8;
        core::arch::asm!(
            "mov {0}, qword ptr [rip + snug_local@GOTTPOFF]",
            "mov {0}, qword ptr fs:[{0}]",
            out(reg) word,
            options(readonly, nostack, preserves_flags),
        );
        core::mem::transmute::<*const u8, Bound>(word)
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the storage is this thread's, and its first word is a `Bound`.
    unsafe {
        place().cast::<Bound>().read()
    }
}
