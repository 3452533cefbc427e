//! The machine that the allocator is told it runs on, and each thread's log of events.
//!
//! It has a processor for each thread. Its clock stands still unless a pattern moves it, because a thousand calls take
//! some microseconds there, however long the threads wait for a processor here.

use snugalloc::counted::{Event, MACHINE, Machine};
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

const LINE: usize = 64;

/// Relaxed: the threads start after they are set, or meet after a change.
static NOW_MS: AtomicU32 = AtomicU32::new(0);
static PROCESSORS: AtomicUsize = AtomicUsize::new(1);

/// How often a thread took each lock and wrote to each cache line, by their addresses.
#[derive(Default)]
pub struct Log {
    pub locks: HashMap<usize, usize>,
    pub lines: HashMap<usize, usize>,
    pub system_calls: usize,
}

thread_local!(static LOG: RefCell<Option<Log>> = const { RefCell::new(None) });

fn note(event: Event) {
    // A thread that ends gives up its cache after its log has gone.
    _ = LOG.try_with(|log| match (log.borrow_mut().as_mut(), event) {
        (Some(log), Event::Lock(address)) => *log.locks.entry(address).or_default() += 1,
        (Some(log), Event::Write(address)) => *log.lines.entry(address / LINE).or_default() += 1,
        (Some(log), Event::SystemCall) => log.system_calls += 1,
        (None, _) => {}
    });
}

pub fn set_processors(count: usize) {
    MACHINE.get_or_init(|| Machine {
        note,
        now_ms: || NOW_MS.load(Relaxed),
        processors: || PROCESSORS.load(Relaxed),
    });
    PROCESSORS.store(count, Relaxed);
}

pub fn advance_clock(millis: u32) {
    NOW_MS.fetch_add(millis, Relaxed);
}

/// The events of this thread during `work`.
pub fn log_of(work: impl FnOnce()) -> Log {
    LOG.set(Some(Log::default()));
    work();
    LOG.take().expect("it was set")
}
