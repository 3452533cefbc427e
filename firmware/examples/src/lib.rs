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
