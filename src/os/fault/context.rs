//! What the processor says of a fault, and a stack on which to look into it.

use crate::os::memory;
use crate::os::system::{unnoticed, with_no_signals};
use core::ops::Range;

/// The instruction that faulted.
pub(crate) struct Access {
    pub(crate) address: usize,
    /// Whether it wrote, if the system tells.
    pub(crate) is_write: Option<bool>,
    /// Its own address, the stack pointer, the frame pointer, and the link register or zero.
    pub(crate) registers: [usize; 4],
}

impl Access {
    #[cfg(target_arch = "x86_64")]
    pub(super) fn of(address: usize, context: &libc::ucontext_t) -> Self {
        const WRITE: usize = 2;
        let register = |number: i32| context.uc_mcontext.gregs[number as usize] as usize;
        let registers = [register(libc::REG_RIP), register(libc::REG_RSP), register(libc::REG_RBP), 0];
        Access { address, is_write: Some(register(libc::REG_ERR) & WRITE != 0), registers }
    }

    #[cfg(target_arch = "aarch64")]
    pub(super) fn of(address: usize, context: &libc::ucontext_t) -> Self {
        /// Records follow the registers, each with a mark and its length. The one with this mark has the fault's syndrome.
        const SYNDROME: u32 = 0x4553_5201;
        const WRITE: u32 = 1 << 6;
        let machine = &context.uc_mcontext;
        // SAFETY: the kernel's context has 4,096 bytes of records, at the first multiple of 16 after `pstate`.
        let mut records: &[u32] = unsafe {
            let end = core::ptr::from_ref(machine).cast::<u32>().byte_add(size_of_val(machine));
            core::slice::from_raw_parts(end.sub(1024), 1024)
        };
        let is_write = loop {
            match *records {
                [SYNDROME, _, syndrome, ..] => break Some(syndrome & WRITE != 0),
                [(1..), len @ (8..), ..] => records = records.get(len as usize / 4..).unwrap_or_default(),
                _ => break None,
            }
        };
        let registers = [machine.pc, machine.sp, machine.regs[29], machine.regs[30]].map(|it| it as usize);
        Access { address, is_write, registers }
    }
}

/// The number by which a debugger knows this thread.
pub(crate) fn thread_number() -> u32 {
    // SAFETY: the call has no conditions, and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

/// # Safety
/// `top` is the end of an unused stack, a multiple of 16.
unsafe fn call_on_stack(top: usize, mut work: &mut dyn FnMut()) {
    extern "C" fn call(work: &mut &mut dyn FnMut()) {
        work();
    }
    // SAFETY: the caller guarantees the stack. The old pointer waits in a register that the call preserves, and the call
    // cannot unwind.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!(
            "mov r12, rsp", "mov rsp, {top}", "call {call}", "mov rsp, r12",
            top = in(reg) top, call = sym call, in("rdi") &raw mut work, out("r12") _, clobber_abi("C"),
        );
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!(
            "mov x20, sp", "mov sp, {top}", "bl {call}", "mov sp, x20",
            top = in(reg) top, call = sym call, in("x0") &raw mut work, out("x20") _, clobber_abi("C"),
        );
    }
}

/// A stack for work that the thread's own may have no room for: a coroutine's, or that for signals, may have only a few KiB to
/// spare. Only the pages that are used take memory.
pub(crate) struct SpareStack(Range<usize>);

impl SpareStack {
    pub(crate) fn new() -> Option<Self> {
        Self::of(256 << 10)
    }

    /// A stack of `len` bytes, if there is memory for it.
    pub(crate) fn of(len: usize) -> Option<Self> {
        memory::map_metadata(len).map(SpareStack)
    }

    /// No signal comes meanwhile. Its handler might search the thread's stack, and the kernel would take the stack for signals to
    /// be unused.
    pub(crate) fn run(&mut self, work: &mut dyn FnMut()) {
        // SAFETY: the mapping is whole pages, and is borrowed exclusively.
        with_no_signals(|| unsafe { call_on_stack(self.0.end, work) });
    }
}

impl Drop for SpareStack {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing runs on it.
        unsafe { memory::unmap(self.0.clone()) };
    }
}

/// Runs `work` on a spare stack, if there is memory for one.
pub(crate) fn with_room(work: &mut dyn FnMut()) {
    unnoticed(|| match SpareStack::new() {
        Some(mut stack) => stack.run(work),
        None => work(),
    });
}
