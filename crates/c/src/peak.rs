//! The snapshot of the heap at its peak, for `snug run --at-peak`.

use crate::process::ALLOCATOR;
use snugalloc::inspect::Snapshot;
use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard};

static PEAK: Mutex<Option<Snapshot>> = Mutex::new(None);

/// Its holder is brief, unless this is a signal handler that has interrupted it.
fn lock_peak() -> Option<MutexGuard<'static, Option<Snapshot>>> {
    (0..1000).find_map(|_| PEAK.try_lock().inspect_err(|_| std::thread::yield_now()).ok())
}

/// Two threads may come in either order.
fn keep_if_larger(snapshot: Snapshot) {
    let is_larger = |peak: &Snapshot| peak.stats().used_bytes > snapshot.stats().used_bytes;
    let peak = lock_peak().filter(|peak| !peak.as_ref().is_some_and(is_larger));
    drop(peak.map(|mut peak| peak.replace(snapshot)));
}

pub fn keep_peak() {
    if !ALLOCATOR.is_locked_here() {
        ALLOCATOR.snapshot().into_iter().for_each(keep_if_larger);
    }
}

/// Saves the snapshot of the peak, if one is kept.
pub fn save_peak(path: &Path) -> Option<io::Result<()>> {
    let snapshot = lock_peak()?.take()?;
    let saved = snapshot.save(path);
    keep_if_larger(snapshot);
    Some(saved)
}
