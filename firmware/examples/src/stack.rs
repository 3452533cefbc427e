//! Return addresses for a recorder, from the chain of frame pointers.

use core::arch::asm;

unsafe extern "C" {
    /// The stack's upper end, as cortex-m-rt and riscv-rt name it.
    static _stack_start: u8;
}

/// Fills the start of `addresses`, and gives their count. On RISC-V it needs `-C force-frame-pointers`.
#[inline(never)]
pub fn callers(addresses: &mut [usize]) -> usize {
    // A frame has a record of its caller's frame and its return address, this far below where it points.
    const BELOW: usize = if cfg!(target_arch = "arm") { 0 } else { 8 };
    let (mut frame, mut floor): (usize, usize);
    // SAFETY: two registers are read.
    unsafe {
        #[cfg(target_arch = "arm")]
        asm!("mov {}, r7", "mov {}, sp", out(reg) frame, out(reg) floor);
        #[cfg(target_arch = "riscv32")]
        asm!("mv {}, s0", "mv {}, sp", out(reg) frame, out(reg) floor);
    }
    for (count, address) in addresses.iter_mut().enumerate() {
        let record = frame.wrapping_sub(BELOW);
        if record < floor || record > (&raw const _stack_start).addr() - 8 || record % 4 != 0 {
            return count;
        }
        // SAFETY: the record lies in the part of the stack that is in use.
        [frame, *address] = unsafe { (record as *const [usize; 2]).read_volatile() };
        floor = record + 8;
    }
    addresses.len()
}
