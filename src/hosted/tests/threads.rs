//! What each thread is given, and what it gives back when it ends.

use crate::SnugAlloc;
use crate::hosted::arena::shards::SHARDS;
use crate::hosted::chunks::chunk::Chunk;
use crate::hosted::thread::with_local;
use core::alloc::{GlobalAlloc, Layout};
use std::sync::Barrier;
use std::thread;
use std::vec::Vec;

/// Makes enough calls for this thread to get a cache, and tells from which shard's arena its next block comes.
fn settle_in(allocator: &SnugAlloc) -> usize {
    let instance = allocator.instance_or_new().unwrap();
    while with_local(|local| local.enrol(instance)).is_none() {}
    let layout = Layout::new::<[u8; 3000]>();
    // SAFETY: the block is live while its chunk is read, and is freed with its layout.
    unsafe {
        let block = allocator.alloc(layout);
        let shard = Chunk::around(block.addr()).shard();
        allocator.dealloc(block, layout);
        shard
    }
}

/// The shards of `count` threads that are alive at once, in order.
fn shards_of(count: usize, allocator: &SnugAlloc) -> Vec<usize> {
    let (turn, all) = (std::sync::Mutex::new(()), Barrier::new(count));
    let work = || {
        // Arenas with no thread yet, or with much to spare, would lend.
        let shard = turn.lock().map(|_turn| (allocator.trim(), settle_in(allocator)).1).unwrap();
        all.wait();
        shard
    };
    let mut shards: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    shards.sort_unstable();
    shards
}

#[test]
#[cfg_attr(feature = "hardened", ignore = "it has no caches")]
fn threads_are_spread_over_the_shards_and_leave_them_to_later_ones() {
    let allocator = SnugAlloc::new();
    assert_eq!(
        shards_of(2 * SHARDS, &allocator),
        (0..2 * SHARDS).map(|thread| thread / 2).collect::<Vec<_>>()
    );
    assert_eq!(shards_of(2, &allocator), [0, 1]);
}
