//! What the examples share: a board, and some work for a heap.
#![no_std]

extern crate alloc;

#[cfg_attr(target_arch = "arm", path = "cortex_m.rs")]
#[cfg_attr(target_arch = "riscv32", path = "riscv.rs")]
pub mod board;
pub mod stack;
pub mod work;

/// A panic handler that ends the emulator with a failure.
#[macro_export]
macro_rules! fail_on_panic {
    () => {
        #[panic_handler]
        fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
            semihosting::println!("FAIL: {info}");
            semihosting::process::exit(1)
        }
    };
}

/// Ends the emulator with a success.
pub fn pass() -> ! {
    semihosting::println!("PASS");
    semihosting::process::exit(0)
}

unsafe extern "C" {
    static _bank1_start: u8;
    static _bank1_end: u8;
    static _bank2_start: u8;
    static _bank2_end: u8;
}

/// Gives `heap` the two banks of RAM that the linker script names.
///
/// # Safety
/// No other heap has them.
pub unsafe fn add_banks(heap: &snugalloc::LockedHeap<snugalloc::lock::CriticalSection>) {
    for (start, end) in
        [(&raw const _bank1_start, &raw const _bank1_end), (&raw const _bank2_start, &raw const _bank2_end)]
    {
        // The symbol gives only an address: a pointer to it could reach no more than its one byte.
        let bank = core::ptr::with_exposed_provenance_mut(start.addr());
        // SAFETY: the linker script puts nothing else in the banks.
        unsafe { heap.add_region(bank, end.addr() - start.addr()) }.expect("each bank is usable");
    }
}

/// What a fault's handler does: it says so, and leaves RAM as it is for a debugger.
fn halt() -> ! {
    semihosting::println!("HARD FAULT");
    loop {
        core::hint::spin_loop();
    }
}
