//! Hiding a value from the compiler, at no cost.

/// Gives `pointer` back, but a microcontroller's compiler no longer knows its address. It would otherwise build that
/// anew for each use, in two long instructions, and unroll the loops that it bounds.
#[inline(always)]
pub(crate) fn opaque<T>(
    #[allow(unused_mut, reason = "only some processors write it")] mut pointer: *mut T,
) -> *mut T {
    #[cfg(all(target_os = "none", any(target_arch = "arm", target_arch = "riscv32")))]
    // SAFETY: there is no instruction.
    unsafe {
        core::arch::asm!("/* {0} */", inout(reg) pointer, options(nostack, preserves_flags));
    }
    pointer
}
