//! A critical section like that of the crate `cortex-m`, which is timed, and the runs that use it.

use crate::meter::instructions_between;
use crate::{heaps, hostile, random, worst};
use core::sync::atomic::{AtomicBool, AtomicU32, compiler_fence};
// The program has one thread, and its interrupts are plain calls, so there is nothing to order.
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use cortex_m::peripheral::SYST;
use cortex_m::register::primask;
use workloads::Rng;

/// The timer at the start of the last section, the instructions of the longest, and those of an empty one.
static START: AtomicU32 = AtomicU32::new(0);
static LONGEST: AtomicU32 = AtomicU32::new(0);
static TARE: AtomicU32 = AtomicU32::new(0);
/// Whether an interrupt comes at the end of each section, as a pending one would.
static INTERRUPTS: AtomicBool = AtomicBool::new(false);

pub struct Section;
critical_section::set_impl!(Section);

// SAFETY: there is one core, and interrupts are off from `acquire` to `release`, each of which is a fence.
unsafe impl critical_section::Impl for Section {
    unsafe fn acquire() -> u32 {
        let state = primask::read_raw();
        cortex_m::interrupt::disable();
        START.store(SYST::get_current(), Relaxed);
        state
    }

    unsafe fn release(state: u32) {
        compiler_fence(SeqCst);
        let end = SYST::get_current();
        // SAFETY: the caller guarantees that the state is from the section that began last.
        unsafe { primask::write_raw(state) };
        after_a_section(end);
    }
}

#[inline(never)]
fn after_a_section(end: u32) {
    LONGEST.fetch_max(instructions_between(START.load(Relaxed), end), Relaxed);
    if INTERRUPTS.swap(false, Relaxed) {
        hostile::interrupt();
        INTERRUPTS.store(true, Relaxed);
    }
}

/// Checks the timing on a section of a known length.
fn calibrate() {
    take_longest();
    critical_section::with(|_| ());
    TARE.store(take_longest(), Relaxed);
    // SAFETY: the instructions do nothing.
    critical_section::with(|_| unsafe { core::arch::asm!(".rept 100", "nop", ".endr", options(nostack)) });
    assert!(take_longest().abs_diff(100) <= 2);
}

/// The instructions of the longest section since it was last asked.
fn take_longest() -> u32 {
    LONGEST.swap(0, Relaxed).saturating_sub(TARE.load(Relaxed))
}

fn with_interrupts(work: impl FnOnce()) {
    INTERRUPTS.store(true, Relaxed);
    work();
    INTERRUPTS.store(false, Relaxed);
}

/// How many heaps full of holes are tried.
const ROUNDS: usize = match option_env!("ROUNDS") {
    None => 300,
    Some(text) => match usize::from_str_radix(text, 10) {
        Ok(rounds) => rounds,
        Err(_) => panic!("ROUNDS is no number"),
    },
};

/// Prints the longest section of each kind of work.
pub fn time_all() {
    let report = |name: &str, work: &dyn Fn()| {
        work();
        semihosting::println!("{name} {}", take_longest());
    };
    let among_trees = |rounds: usize, look: fn()| {
        let mut rng = Rng(1);
        (0..rounds).for_each(|_| hostile::among_trees(&mut rng, look));
    };
    calibrate();
    report("set-up", &heaps::set_up);
    report("programs", &|| {
        workloads::ALL
            .iter()
            .for_each(|(_, workload)| _ = core::hint::black_box(workload(&mut Rng(1), heaps::BYTES, 400)));
        random();
    });
    report("copies", &hostile::large_copies);
    report("trees", &|| {
        worst::deep_trees();
        among_trees(ROUNDS, || ());
    });
    report("looks", &|| among_trees(ROUNDS / 20, hostile::look));
    report("interrupted", &|| with_interrupts(|| among_trees(ROUNDS / 60, hostile::look)));
    report("banks", &hostile::banks);
    // It leaves the heap full.
    report("misaligned", &|| {
        worst::misaligned_holes();
        hostile::look();
        with_interrupts(worst::misaligned_request);
    });
}
