//! The timer and the faults of a Cortex-M.

use cortex_m::peripheral::{Peripherals, syst::SystClkSource};
pub use cortex_m_rt::entry;

pub fn start_timer() {
    let mut timer = Peripherals::take().expect("the timer is started once").SYST;
    timer.set_clock_source(SystClkSource::Core);
    timer.set_reload(1499);
    timer.clear_current();
    timer.enable_interrupt();
    timer.enable_counter();
}

pub fn stop_timer() {
    cortex_m::interrupt::disable();
}

pub fn interrupts_are_on() -> bool {
    cortex_m::register::primask::read().is_active()
}

#[cortex_m_rt::exception]
fn SysTick() {
    crate::work::on_tick();
}

#[cortex_m_rt::exception(trampoline = false)]
unsafe fn HardFault() -> ! {
    crate::halt()
}
