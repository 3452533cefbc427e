//! The loop that retries a lock, and the pause for firmware. With a system, `os::wait` gives the pause.

/// Calls `attempt` until it gives a value. Before each call, `pause` is told how many came before.
#[cold]
pub(crate) fn retry<T>(pause: impl Fn(u32), mut attempt: impl FnMut() -> Option<T>) -> T {
    let mut round: u32 = 0;
    loop {
        pause(round);
        if let Some(value) = attempt() {
            return value;
        }
        round = round.saturating_add(1);
    }
}

/// The pause that needs no system: it doubles with each round, up to 64 turns.
pub(crate) fn spin(round: u32) {
    (0..1 << round.min(6)).for_each(|_| core::hint::spin_loop());
}
