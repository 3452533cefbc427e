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

/// The bits of an address of code. AArch64 may sign a return address in the others.
pub(super) const CODE_BITS: u32 = 48;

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
