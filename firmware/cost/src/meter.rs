//! The global allocator, which counts the instructions of each call to the chosen heap.
//!
//! With `-icount shift=10`, QEMU lets 1,024 ns pass for each instruction, and the board's timer ticks every 40 ns.

use crate::heaps;
use core::alloc::{GlobalAlloc, Layout};
use core::hint::black_box;
use core::ptr::null_mut;
use core::sync::atomic::AtomicU32;
// The program has one thread and no interrupts, so there is nothing to order.
use core::sync::atomic::Ordering::Relaxed;
use cortex_m::peripheral::{Peripherals, SYST, syst::SystClkSource};

const MOST_TICKS: u32 = 0xff_ffff;

/// From two readings of the timer.
pub fn instructions_between(before: u32, after: u32) -> u32 {
    ((before.wrapping_sub(after) & MOST_TICKS) * 40 + 512) / 1024
}

pub struct Meter {
    calls: AtomicU32,
    sum: AtomicU32,
    worst: AtomicU32,
    /// What the meter reads for a function that only returns.
    tare: AtomicU32,
}

#[global_allocator]
pub static METER: Meter = Meter {
    calls: AtomicU32::new(0),
    sum: AtomicU32::new(0),
    worst: AtomicU32::new(0),
    tare: AtomicU32::new(0),
};

type Call = unsafe fn(*mut u8, Layout, usize) -> *mut u8;

impl Meter {
    /// Starts the timer, and checks the meter on a function of a known length.
    pub fn start(&self) {
        let mut timer = Peripherals::take().expect("the meter is started once").SYST;
        timer.set_clock_source(SystClkSource::Core);
        timer.set_reload(MOST_TICKS);
        timer.clear_current();
        timer.enable_counter();
        let read = |call: Call| {
            // SAFETY: the functions below use no argument.
            unsafe { self.count(call, null_mut(), Layout::new::<u8>(), 0) };
            self.take().1
        };
        self.tare.store(read(|block, _, _| block), Relaxed);
        let hundred = read(|block, _, _| {
            // SAFETY: the instructions do nothing.
            unsafe { core::arch::asm!(".rept 100", "nop", ".endr", options(nostack)) };
            block
        });
        assert!(hundred == 100);
    }

    /// The mean, in tenths, and the most instructions of the calls since it was last asked.
    pub fn take(&self) -> (u32, u32) {
        let [calls, sum, worst] = [&self.calls, &self.sum, &self.worst].map(|total| total.swap(0, Relaxed));
        ((u64::from(sum) * 10 / u64::from(calls.max(1))) as u32, worst)
    }

    /// # Safety
    /// The arguments suit `call`.
    #[inline(never)]
    unsafe fn count(&self, call: Call, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (call, block, layout, size) = black_box((call, block, layout, size));
        let before = SYST::get_current();
        // SAFETY: the caller guarantees that the arguments meet the conditions of `call`.
        let result = unsafe { call(block, layout, size) };
        let instructions = instructions_between(before, SYST::get_current()) - self.tare.load(Relaxed);
        self.calls.fetch_add(1, Relaxed);
        self.sum.fetch_add(instructions, Relaxed);
        self.worst.fetch_max(instructions, Relaxed);
        result
    }
}

// SAFETY: each call is passed on as it came.
unsafe impl GlobalAlloc for Meter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        unsafe { self.count(|_, layout, _| heaps::with(|heap| heap.alloc(layout)), null_mut(), layout, 0) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller guarantees that `block` is live and has this layout. It came from the chosen heap.
        unsafe {
            let free: Call = |block, layout, _| {
                heaps::with(|heap| heap.dealloc(block, layout));
                null_mut()
            };
            self.count(free, block, layout, 0);
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that `block` is live and has this layout, and that `size` is valid and not
        // zero. The block came from the chosen heap.
        unsafe {
            let resize: Call = |block, layout, size| heaps::with(|heap| heap.realloc(block, layout, size));
            self.count(resize, block, layout, size)
        }
    }
}
