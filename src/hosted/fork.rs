//! Holding every lock of every allocator across `fork`, so that the child finds them whole and open.
//!
//! The child never uses the caches of the threads that it did not inherit: their blocks stay cached.

use super::central::Central;
use crate::os::{Hold, Mutex, thread};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The address of the newest allocator, or zero.
static ALLOCATORS: Mutex<usize> = Mutex::new(0);
/// Relaxed: it publishes nothing.
static HAS_HANDLERS: AtomicBool = AtomicBool::new(false);

/// Enters the allocator at `address`, which this thread has just mapped, if `publish` succeeds. No `fork`
/// can come between the two.
pub(super) fn enlist(address: usize, publish: impl FnOnce() -> bool) -> bool {
    let mut newest = ALLOCATORS.lock();
    let is_published = publish();
    if is_published {
        // SAFETY: this thread mapped it.
        unsafe { Central::at(address) }.next.store(*newest, Relaxed);
        *newest = address;
    }
    drop(newest);
    // Last, because the C library may allocate here.
    if !HAS_HANDLERS.swap(true, Relaxed) && !thread::on_fork(before, after) {
        HAS_HANDLERS.store(false, Relaxed);
    }
    is_published
}

fn each(work: impl Fn(&Central)) {
    let mut address = *ALLOCATORS.lock();
    while address != 0 {
        // SAFETY: the list has only mapped allocators, and its lock orders their mapping before this.
        let central = unsafe { Central::at(address) };
        work(central);
        address = central.next.load(Relaxed);
    }
}

extern "C" fn before() {
    ALLOCATORS.hold();
    each(Hold::hold);
}

extern "C" fn after() {
    each(Hold::let_go);
    ALLOCATORS.let_go();
}
