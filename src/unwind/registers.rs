//! The three registers that a walk follows, on each processor.

use gimli::{Register, Vendor};

#[derive(Clone, Copy)]
pub(crate) struct Registers {
    /// An address within the instruction that is under way.
    pub(super) code: usize,
    pub(super) stack: usize,
    /// It means something only where a rule says so.
    pub(super) frame: usize,
    /// Only for a function that a signal has interrupted: the link register, or zero. Such a function is the first frame of
    /// its stack, and any other is left out.
    pub(super) link: Option<usize>,
}

cfg_select! {
    target_arch = "x86_64" => {
        pub(super) const STACK: Register = gimli::X86_64::RSP;
        pub(super) const FRAME: Register = gimli::X86_64::RBP;
        pub(super) const VENDOR: Vendor = Vendor::Default;
    }
    target_arch = "aarch64" => {
        pub(super) const STACK: Register = gimli::AArch64::SP;
        pub(super) const FRAME: Register = gimli::AArch64::X29;
        pub(super) const VENDOR: Vendor = Vendor::AArch64;
    }
}

/// A return address without the signature that AArch64 may have put in its top bits. Only the processor knows how many
/// those are: it depends on the kernel's size of addresses.
#[inline(always)]
pub(super) fn unsigned(address: usize) -> usize {
    cfg_select! {
        target_arch = "aarch64" => {{
            let mut link = address;
            // SAFETY: this is `xpaclri`, which changes only that register. A processor that cannot sign passes over it.
            unsafe { core::arch::asm!("hint #7", inout("x30") link, options(pure, nomem, nostack, preserves_flags)) };
            link
        }}
        _ => address,
    }
}

impl Registers {
    /// Those of the function that this is inlined in.
    #[inline(always)]
    pub(crate) fn here() -> Self {
        let (code, stack, frame): (usize, usize, usize);
        // SAFETY: the instructions only copy registers. The outputs are named, or one might be the frame pointer. Spoiling
        // the link register has the function save it first.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            core::arch::asm!(
                "lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp",
                out("rax") code, out("rcx") stack, out("rdx") frame,
            );
            #[cfg(target_arch = "aarch64")]
            core::arch::asm!(
                "adr x9, .", "mov x10, sp", "mov x11, x29",
                out("x9") code, out("x10") stack, out("x11") frame, out("x30") _,
            );
        }
        Registers { code, stack, frame, link: None }
    }

    pub(crate) fn interrupted([code, stack, frame, link]: [usize; 4]) -> Self {
        Registers { code, stack, frame, link: Some(link) }
    }
}
