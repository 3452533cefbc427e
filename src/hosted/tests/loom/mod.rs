//! Loom models of the real code. Run them with `scripts/loom`.

mod fixed;
#[cfg(has_sampler)]
mod gates;
mod life;
mod remote_flush;
mod split;

use crate::hosted::arena::homes::Home;
use crate::hosted::backend::router::Backend;
use crate::hosted::cache::Cache;
use crate::hosted::common::grant::{Order, Slot};
use crate::hosted::{Local, SnugAlloc};
use crate::os::test_seam;
use crate::support::sync::Watch;
use crate::support::sync::model::explore;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use loom::thread;
use std::boxed::Box;
use std::vec::Vec;

/// How often a schedule may switch away from a thread that could go on.
const PREEMPTIONS: usize = 3;
const SMALL: usize = 64;
const RUN: usize = 200_000;

/// One model thread's use of an allocator. Loom sees each block as written when it changes hands.
struct User(&'static SnugAlloc, Box<Local>);

// SAFETY: all model threads run on one real thread, and a `Local` is used by one at a time.
unsafe impl Send for User {}

impl User {
    fn new(allocator: &'static SnugAlloc) -> Self {
        User(allocator, Local::new().into())
    }

    fn with_cache(allocator: &'static SnugAlloc) -> Self {
        let user = Self::new(allocator);
        while user.1.enrol(allocator.instance_or_new().unwrap(), 0).is_none() {}
        user
    }

    fn cache(&self) -> &'static Cache {
        self.1.find(self.0.instance().unwrap()).unwrap()
    }

    fn touch(block: usize) {
        // SAFETY: the block is ours, and a `Watch` is any byte.
        unsafe { &*ptr::with_exposed_provenance::<Watch>(block) }.write();
    }

    fn allocate(&self, size: usize) -> usize {
        // SAFETY: the `Local` is this model thread's, and is retired by hand.
        let block = unsafe { self.0.allocate_on(&self.1, size, 8) }.addr();
        assert_ne!(block, 0);
        Self::touch(block);
        block
    }

    fn free(&self, block: usize) {
        Self::touch(block);
        // SAFETY: the block is live.
        unsafe { self.0.free_on(&self.1, ptr::with_exposed_provenance_mut(block), 0) };
    }

    fn trim(&self) {
        // SAFETY: as in `allocate`.
        unsafe { self.0.trim_on(&self.1) };
    }
}

impl Drop for User {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.1.retire();
        }
    }
}

/// Explores `work` on a new allocator, which must be left sound and empty.
fn model(work: impl Fn(&'static SnugAlloc) + Send + Sync + 'static) {
    model_with(PREEMPTIONS, work);
}

/// As [`model`], with fewer `preemptions`, for work that has too many schedules otherwise.
fn model_with(preemptions: usize, work: impl Fn(&'static SnugAlloc) + Send + Sync + 'static) {
    explore(preemptions, move || {
        test_seam::stop_clock(0);
        let owned = Box::into_raw(SnugAlloc::new().into());
        // SAFETY: `work` joins its threads before the value is dropped.
        let allocator: &SnugAlloc = unsafe { &*owned };
        work(allocator);
        allocator.check().unwrap();
        assert_eq!(allocator.usage().stats.used_blocks, 0);
        User::new(allocator).trim();
        assert_eq!(allocator.held_bytes(), 0);
        // SAFETY: as above.
        drop(unsafe { Box::from_raw(owned) });
    });
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 16).spawn(work).unwrap()
}

fn backend(allocator: &SnugAlloc) -> &'static Backend {
    &allocator.instance_or_new().unwrap().backend
}

/// The first `N` blocks of a new slab for [`SMALL`] blocks, in the first shard. No other block is live.
fn slab_blocks<const N: usize>(allocator: &SnugAlloc) -> [usize; N] {
    let (backend, order) = (backend(allocator), Order::new(SMALL, 8));
    let (class, home) = (order.class.unwrap(), Home(None));
    let (slots, mut taken) = ([const { Slot::new(0) }; 64], Vec::new());
    // A class gets a slab once it has been asked for many blocks.
    while backend.bins.bin(0, class).free.load(Relaxed) == 0 {
        taken.extend(
            slots[backend.take_many(home, order, &slots)..].iter().map(|slot| Slot::new(slot.load(Relaxed))),
        );
    }
    let kept = taken.split_off(taken.len() - N);
    // SAFETY: the blocks were taken for this class, and are not used.
    unsafe { backend.give_many(home, class, &taken) };
    core::array::from_fn(|number| kept[N - 1 - number].load(Relaxed))
}
