//! Runs each workload on one heap, and prints the instructions of a call: the mean in tenths, and the most.
//! With the feature `masked` it prints those of the longest critical section instead.
//! `scripts/firmware-cost` builds and runs it.
#![no_std]
#![no_main]

extern crate alloc;

mod heaps;
#[cfg(feature = "masked")]
mod hostile;
mod meter;
#[cfg(feature = "masked")]
mod section;
mod worst;

use alloc::alloc::{alloc, dealloc, realloc};
use core::alloc::Layout;
use core::ptr::null_mut;
use meter::METER;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    semihosting::process::exit(1)
}

/// 4,000 random calls for up to 256 bytes, with up to 96 blocks alive.
fn random() {
    let mut state: u32 = 1;
    let mut below = |bound: u32| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((state >> 16) % bound) as usize
    };
    let mut live = [(null_mut::<u8>(), Layout::new::<u8>()); 96];
    for _ in 0..4000 {
        let (slot, cap, frees) = (&mut live[below(96)], 16 + below(240) as u32, below(4) > 0);
        let (size, align) = (1 + below(cap), if slot.0.is_null() { 1 << below(4) } else { slot.1.align() });
        let Ok(new) = Layout::from_size_align(size, align) else { continue };
        // SAFETY: a slot is null, or has a live block and its layout.
        let block = unsafe {
            if slot.0.is_null() {
                alloc(new)
            } else if frees {
                dealloc(core::mem::take(&mut slot.0), slot.1);
                continue;
            } else {
                realloc(slot.0, slot.1, size)
            }
        };
        assert!(!block.is_null());
        *slot = (block, new);
    }
    // SAFETY: a slot that is not null has a live block and its layout.
    live.iter().filter(|slot| !slot.0.is_null()).for_each(|slot| unsafe { dealloc(slot.0, slot.1) });
}

#[cortex_m_rt::entry]
fn main() -> ! {
    METER.start();
    #[cfg(feature = "masked")]
    section::time_all();
    #[cfg(not(feature = "masked"))]
    count_calls();
    semihosting::process::exit(0)
}

#[cfg(not(feature = "masked"))]
fn count_calls() {
    let report = |name: &str| {
        let (mean, worst) = METER.take();
        semihosting::println!("{name} {mean} {worst}");
    };
    heaps::set_up();
    for (name, workload) in workloads::ALL {
        core::hint::black_box(workload(&mut workloads::Rng(1), heaps::BYTES, 400));
        report(name);
    }
    random();
    report("random");
    // The second leaves the heap full.
    for (name, sequence) in [("deep", worst::deep_trees as fn()), ("misaligned", worst::misaligned_holes)] {
        sequence();
        semihosting::println!("{name} {}", METER.take().1);
    }
}
