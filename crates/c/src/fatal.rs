//! What the shared library does in place of the standard library's two last resorts, which allocate and unwind.
//! `build.rs` has the linker send their callers here. Neither takes an argument, so any may be passed.

/// Writes to standard error.
pub fn say(line: &[u8]) {
    // SAFETY: the pointer and the length are those of a slice.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}

pub fn die(line: &[u8]) -> ! {
    say(line);
    std::process::abort()
}

extern "C" fn on_panic() -> ! {
    die(b"snugalloc: internal error; the heap may have been overwritten\n")
}

/// Only the writing of a report allocates.
extern "C" fn on_no_memory() -> ! {
    die(b"snugalloc: no memory to write a report\n")
}

// The names are for the linker alone.
core::arch::global_asm!(
    ".globl snug_on_panic, snug_on_no_memory",
    ".hidden snug_on_panic, snug_on_no_memory",
    ".set snug_on_panic, {on_panic}",
    ".set snug_on_no_memory, {on_no_memory}",
    on_panic = sym on_panic,
    on_no_memory = sym on_no_memory,
);
