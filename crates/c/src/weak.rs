//! Weak symbols, for which stable Rust has no attribute.

/// Defines each name as a jump to a function of this crate, or to another name as the program binds it. A program
/// may define the name too, and its own then wins, also over the archive. Ours is also known by the name with
/// `snug_own` before it.
///
/// The shared library exports only what rustc lists for the linker, and that list may hold patterns. So a hidden
/// static is named by a `pattern` that matches the names.
macro_rules! weak_functions {
    ($pattern:literal: $($name:literal => $how:ident $target:tt,)*) => {
        #[unsafe(export_name = $pattern)]
        static EXPORTS: u8 = 0;
        core::arch::global_asm!(concat!(".hidden \"", $pattern, "\""));
        $(weak_functions!(@define $name $how $target);)*
    };
    (@define $name:literal own $function:tt) => {
        #[cfg(target_arch = "x86_64")]
        weak_functions!(@emit $name, "jmp {}", sym $function);
        #[cfg(target_arch = "aarch64")]
        weak_functions!(@emit $name, "b {}", sym $function);
    };
    (@define $name:literal bound $other:literal) => {
        #[cfg(target_arch = "x86_64")]
        weak_functions!(@emit $name, concat!("jmp qword ptr [rip + ", $other, "@GOTPCREL]"),);
        #[cfg(target_arch = "aarch64")]
        weak_functions!(@emit $name, concat!("b ", $other),);
    };
    (@emit $name:literal, $jump:expr, $($operand:tt)*) => {
        core::arch::global_asm!(
            ".pushsection .text.snug_weak,\"ax\",%progbits",
            ".balign 8",
            concat!(".weak ", $name),
            concat!(".type ", $name, ",%function"),
            concat!(".weak snug_own", $name),
            concat!(".hidden snug_own", $name),
            concat!("snug_own", $name, ":"),
            concat!($name, ":"),
            ".cfi_startproc",
            $jump,
            ".cfi_endproc",
            concat!(".size ", $name, ", . - ", $name),
            ".popsection",
            $($operand)*
        );
    };
}

/// The address of a symbol that the program need not have, or null.
macro_rules! weak_address {
    ($name:literal) => {{
        let address: *mut core::ffi::c_void;
        // SAFETY: it reads the symbol's entry of the global offset table, which the linker makes.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {0}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, nomem, nostack, preserves_flags),
            );
            #[cfg(target_arch = "aarch64")]
            core::arch::asm!(
                concat!(".weak ", $name),
                concat!("adrp {0}, :got:", $name),
                concat!("ldr {0}, [{0}, :got_lo12:", $name, "]"),
                out(reg) address,
                options(pure, nomem, nostack, preserves_flags),
            );
        }
        address
    }};
}
