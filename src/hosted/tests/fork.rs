//! What the child of a `fork` finds, when another thread was at a chosen point; and what a handler of `exit` does.

use super::threads::settle_in;
use crate::SnugAlloc;
use crate::hosted::common::size_class::Class;
use crate::hosted::instance::registry;
use crate::hosted::thread::with_local;
use crate::os::{Hold, Taker};
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;
use std::sync::{Barrier, OnceLock, mpsc};
use std::thread;

/// A `fork` holds the registry and waits for every other lock, so no test may meanwhile do the reverse.
static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());

/// Whether `claim` holds in a child that is made while `other` pauses. That goes on if the `fork` waits for it.
fn holds_in_child(other: impl FnOnce(&dyn Fn()) + Send, claim: impl FnOnce() -> bool) -> bool {
    let _turn = TURN.lock();
    let (paused, (wake, sleep), mut status) = (&Barrier::new(2), mpsc::channel::<()>(), -1);
    thread::scope(|scope| {
        scope.spawn(move || other(&|| _ = (paused.wait(), sleep.recv_timeout(Duration::from_millis(200)))));
        paused.wait();
        // SAFETY: the child only looks at the allocator, and ends here.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                libc::_exit((!claim()).into());
            }
            libc::waitpid(child, &raw mut status, 0);
        }
        drop(wake);
    });
    status == 0
}

#[test]
fn every_lock_is_open() {
    let allocator = SnugAlloc::new();
    let (instance, class) = (allocator.instance_or_new().unwrap(), Class::all_small().next().unwrap());
    let backend = &instance.backend;
    let (shard, large) = (backend.arenas.shards.get(0), backend.large.shards.get(0));
    let locks: [&(dyn Hold + Sync); _] = [
        &instance.pass,
        &instance.caches,
        &shard.growth,
        &backend.large.probing,
        &backend.arenas.permits.0.get(3).0,
        &backend.bins.bin(0, class).ring,
        backend.arenas.arena(0),
        &large.blocks,
    ];
    let are_open = locks.map(|lock| {
        holds_in_child(
            |pause| (lock.hold(), pause(), lock.let_go()).0,
            || !lock.is_taken_by(Taker::AnotherThread),
        )
    });
    assert_eq!(are_open, [true; 8]);
}

/// Their owners may have been in the middle of changing them.
#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn the_caches_of_other_threads_cannot_be_found() {
    let (allocator, other) = (SnugAlloc::new(), OnceLock::new());
    let place = || (settle_in(&allocator), with_local(|local| core::ptr::from_ref(local).addr())).1;
    let (own, has_cache) = (place(), |place: usize| allocator.instance().unwrap().cache_for(place).is_some());
    assert!(holds_in_child(
        |pause| _ = (other.set(place()), pause()),
        || has_cache(own) && !has_cache(*other.get().unwrap())
    ));
}

/// A drop would wait for them for good.
#[test]
fn no_thread_is_still_visiting() {
    let allocator = SnugAlloc::new();
    let instance = allocator.instance_or_new().unwrap();
    let (id, visitors) = (instance.id.load(Relaxed), &instance.visitors);
    assert!(holds_in_child(|pause| registry::visit(id..=id, &|_| pause()), || visitors.load(Relaxed) == 0));
}

/// As in a handler of `exit` that has interrupted a call.
#[test]
#[cfg(has_sampler)]
fn a_profile_is_refused_and_not_waited_for_under_a_lock() {
    use core::alloc::{GlobalAlloc, Layout};
    let _turn = TURN.lock();
    let (allocator, layout) = (SnugAlloc::with_limit(8 << 20), Layout::new::<[u8; 3 << 20]>());
    allocator.start_profile(4096).unwrap();
    // SAFETY: the block is freed with its layout.
    unsafe { allocator.dealloc(allocator.alloc(layout), layout) };
    let backend = &allocator.instance().unwrap().backend;
    // The dirty pages are now more than the limit allows.
    backend.budget.spend(7 << 20, || Some(())).unwrap();
    let arena = backend.arenas.arena(0).lock();
    assert!(allocator.write_profile(std::io::sink()).is_err());
    drop(arena);
    backend.budget.refund(7 << 20);
}
