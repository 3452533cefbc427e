//! A fixed heap behind a lock.

use super::{PREEMPTIONS, User, spawn};
use crate::lock::Lock;
use crate::os::Mutex;
use crate::support::sync::model::explore;
use core::alloc::Layout;
use std::sync::Arc;

/// `Spin` is the `spin` crate's code, which loom cannot see into.
struct Modelled(Mutex<()>);

// SAFETY: the closure runs under the mutex's guard.
unsafe impl Lock for Modelled {
    const INIT: Self = Modelled(Mutex::new(()));

    fn with<T>(&self, work: impl FnOnce() -> T) -> T {
        let _guard = self.0.lock();
        work()
    }
}

#[test]
fn a_locked_heap_from_its_first_use() {
    explore(PREEMPTIONS, || {
        let heap = Arc::new(crate::StaticHeap::<512, Modelled>::new());
        let cycle = |heap: &crate::StaticHeap<512, Modelled>| {
            let block = heap.allocate(Layout::new::<u64>()).unwrap();
            User::touch(block.addr().get());
            // SAFETY: the block is live.
            unsafe { heap.deallocate(block, Layout::new::<u64>()) };
        };
        let shared = Arc::clone(&heap);
        let other = spawn(move || cycle(&shared));
        cycle(&heap);
        other.join().unwrap();
        assert_eq!((heap.check(), heap.stats().free_blocks), (Ok(()), 1));
    });
}
