//! Waiting for a lock whose holder may not be running.

/// Calls `attempt` until it gives a value, with growing pauses in between.
#[cold]
pub(crate) fn retry<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let mut round: u32 = 0;
    loop {
        pause(round);
        if let Some(value) = attempt() {
            return value;
        }
        round = round.saturating_add(1);
    }
}

#[cfg(all(test, loom))]
fn pause(_round: u32) {
    loom::thread::yield_now();
}

/// Spins for a few microseconds in all, then gives way, then sleeps so that a holder of lower priority runs.
#[cfg(not(all(test, loom)))]
fn pause(round: u32) {
    match round {
        #[cfg(has_os)]
        8..24 => crate::os::thread::give_way(),
        #[cfg(has_os)]
        24.. => crate::os::thread::sleep(50 << (round - 24).min(4)),
        _ => (0..1 << round.min(6)).for_each(|_| core::hint::spin_loop()),
    }
}
