//! Walks through the frames that need more than an ordinary table.

use super::{Frame, Journal, Listing, MAX_DEPTH, Registers, Unwinder};
use core::cell::RefCell;
use std::boxed::Box;
use std::vec::Vec;

/// The bias of each stretch of code.
struct Biases(Vec<usize>);

impl Journal for Biases {
    type Entry = ();

    fn list(&mut self, code: Listing<'_>) -> Option<()> {
        self.0.push(code.bias);
        Some(())
    }

    fn enter(&mut self, _: &[Frame]) -> Option<()> {
        Some(())
    }
}

std::thread_local! {
    static CALLERS: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

#[inline(never)]
extern "C" fn note_callers(_: i32) {
    let (mut unwinder, mut biases) = (Box::new(Unwinder::new(false)), Biases(Vec::new()));
    // SAFETY: the registers are this function's.
    let frames = unsafe { unwinder.frames(&Registers::here(), MAX_DEPTH, &mut biases) };
    let bias_of = |frame: &Frame| biases.0.get(frame.number().wrapping_sub(1)).unwrap_or(&0);
    CALLERS.set(frames.iter().map(|frame| frame.address() as usize + bias_of(frame)).collect());
}

// `outer` calls `leaf`, which has no frame and makes the system call `tkill`. On AArch64 `outer` signs its return address.
#[cfg(target_arch = "aarch64")]
core::arch::global_asm!(
    ".globl snug_test_outer, snug_test_leaf, snug_test_end",
    "snug_test_outer: .cfi_startproc",
    "hint #25", ".cfi_negate_ra_state",
    "stp x29, x30, [sp, #-16]!", ".cfi_def_cfa_offset 16", ".cfi_offset 29, -16", ".cfi_offset 30, -8",
    "bl snug_test_leaf", "ldp x29, x30, [sp], #16", "hint #29", "ret", ".cfi_endproc",
    "snug_test_leaf: .cfi_startproc", "mov x8, {tkill}", "svc #0", "ret", ".cfi_endproc",
    "snug_test_end:",
    tkill = const libc::SYS_tkill,
);
#[cfg(target_arch = "x86_64")]
core::arch::global_asm!(
    ".globl snug_test_outer, snug_test_leaf, snug_test_end",
    "snug_test_outer: .cfi_startproc", "call snug_test_leaf", "ret", ".cfi_endproc",
    "snug_test_leaf: .cfi_startproc", "mov eax, {tkill}", "syscall", "ret", ".cfi_endproc",
    "snug_test_end:",
    tkill = const libc::SYS_tkill,
);

unsafe extern "C" {
    fn snug_test_outer(thread: libc::c_long, signal: i32);
    fn snug_test_leaf();
    fn snug_test_end();
}

#[test]
#[cfg_attr(
    all(target_env = "musl", target_arch = "x86_64"),
    ignore = "its return from a handler has no table"
)]
fn a_walk_goes_through_a_signal_and_a_signed_return_address() {
    note_callers(0);
    let ours = CALLERS.take();
    // SAFETY: the handler interrupts only that leaf, and no other test uses this signal.
    unsafe {
        libc::signal(libc::SIGWINCH, note_callers as *const () as usize);
        snug_test_outer(libc::syscall(libc::SYS_gettid), libc::SIGWINCH);
    }
    let [outer, leaf, end] =
        [snug_test_outer as *const (), snug_test_leaf as _, snug_test_end as _].map(<*const ()>::addr);
    // They are the handler's return, the two functions, this one, and its callers.
    let all = CALLERS.take();
    assert!(ours.len() > 2 && all.len() == ours.len() + 3, "{all:x?} and {ours:x?}");
    assert!((leaf..end).contains(&all[1]) && (outer..leaf).contains(&all[2]), "{all:x?}");
    assert_eq!(all[4..], ours[1..]);
}
