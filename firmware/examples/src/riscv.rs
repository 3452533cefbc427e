//! The timer and the faults of QEMU's RISC-V board.

use riscv::interrupt::{self, Interrupt};
pub use riscv_rt::entry;

/// The low and the high word of each register.
const TIME: *const [u32; 2] = 0x0200_bff8 as _;
const ALARM: *mut [u32; 2] = 0x0200_4000 as _;

fn set_alarm() {
    // SAFETY: the board has these registers, and the examples end long before the low word wraps.
    unsafe { ALARM.write_volatile([TIME.read_volatile()[0] + 999, 0]) };
}

pub fn start_timer() {
    set_alarm();
    // SAFETY: no critical section is open.
    unsafe {
        interrupt::enable_interrupt(Interrupt::MachineTimer);
        interrupt::enable();
    }
}

pub fn stop_timer() {
    interrupt::disable();
}

pub fn interrupts_are_on() -> bool {
    riscv::register::mstatus::read().mie()
}

#[riscv_rt::core_interrupt(Interrupt::MachineTimer)]
fn on_timer() {
    crate::work::on_tick();
    set_alarm();
}

#[unsafe(export_name = "ExceptionHandler")]
extern "C" fn on_exception(_: &riscv_rt::TrapFrame) -> ! {
    crate::halt()
}
