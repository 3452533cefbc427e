//! A thread's cache: for each class, a stack of addresses. It owns those stacks, never writes to the blocks, and is
//! filled from and emptied into `backend`. From `arena` it reads the headers of medium blocks.
//!
//! A push or a pop takes no lock. Moving blocks within the slots takes the cache's own lock, which keeps a remote flush
//! out. The owner never waits for another lock while it holds that one.

mod capacity;
pub(super) mod chain;
mod class_state;
pub(super) mod list;
pub(super) mod meter;
mod policy;
pub(super) mod remote_flush;
mod slots;
pub(super) mod stack;
pub(super) mod timer;

use crate::hosted::arena::block::Block;
use crate::hosted::arena::homes::{Home, Homes, Load};
use crate::hosted::backend::router::Backend;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::node_tree::Node;
use crate::hosted::common::size_class::{COUNT, Class, Label, MAX_CACHED};
use crate::os::{self, Mutex};
use crate::support::sync::{AtomicBool, AtomicU32, AtomicUsize, StackWord, SyncWord};
use class_state::ClassState;
use core::cell::{Cell, UnsafeCell};
use core::num::NonZeroUsize;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use meter::Meter;
use stack::Stack;
use timer::Timer;

/// With this many slots a cache fits in 128 KiB.
const SLOTS: usize = (124 << 10) / size_of::<u64>();

/// A cache's neighbours in the [`Chain`](chain::Chain), as addresses or zero. They change under the lock of the list of caches.
struct Links {
    /// Relaxed: it is written before the cache is published, or while there is no reader.
    next: SyncWord,
    previous: Cell<usize>,
}

/// Until its allocator is dropped, only its thread uses the cells, with two exceptions: the links, the nodes and `is_listed`
/// belong to the list's lock, and another thread may read a stack's floor and room under `lock`.
///
/// Invariants:
/// - Each stack has its own slots, from its floor (the empty slot under its blocks) up through its room, among the
///   first `carved`. Those with no room share slot 0 as their floor.
/// - For each stack, height <= capacity <= room. `allowed` is the sum of the capacities, in bytes.
/// - A block is in one slot under a top, suits that stack's class, and counts as used in its slab or arena.
/// - Blocks move between slots, and a floor moves, only under `lock`. Slots under a top are marked only while
///   `was_flushed` is set.
#[repr(C)]
pub(crate) struct Cache {
    /// The stacks, by label. A push always fails on those whose label names no class.
    tops: [StackWord; Label::COUNT],
    limits: [AtomicUsize; Label::COUNT],
    pub(crate) timer: Timer,
    pub(crate) meter: Meter,
    /// The epoch in which the owner last emptied it. Relaxed: it is a hint.
    epoch: AtomicU32,
    pub(super) shard: Cell<usize>,
    /// What the thread has added to its shard's load, and the timer's count of slow calls at that time.
    pub(crate) load: Load,
    loaded_at: Cell<u32>,
    /// The id of its thread, or zero if that has ended or a `fork` left it behind. Relaxed: the list's lock guards it.
    pub(crate) thread: AtomicUsize,
    links: Links,
    node: UnsafeCell<Node<()>>,
    active_node: UnsafeCell<Node<()>>,
    /// Whether that node is in its tree. Only the list uses it, under its lock.
    is_listed: Cell<bool>,
    /// Whether it may have blocks. Relaxed: it is cleared under the lock and set by the owner, and is a hint otherwise.
    is_active: AtomicBool,
    /// Whether the quota counts it among the caches that share extra capacity. Relaxed: each change is one swap.
    is_sharer: AtomicBool,
    lock: Mutex<()>,
    /// Whether a remote flush may have marked slots. Relaxed: it changes under the lock, and is a hint without it.
    was_flushed: AtomicBool,
    /// The slots that have been given out, the shared floor aside.
    carved: Cell<usize>,
    /// The bytes that the capacities add up to.
    allowed: Cell<usize>,
    /// The slots that the capacities need.
    needed: Cell<usize>,
    /// The bytes that the capacities may grow by before the blocks are counted again, and the timer's counts of slow calls
    /// and of allocations when they last were.
    credit: Cell<isize>,
    counted_at: Cell<u32>,
    allocations_then: Cell<u32>,
    /// The time that moving batches has taken since, in misses.
    moved: Cell<u32>,
    /// The index of the class whose capacity was last halved for the quota.
    halved: Cell<usize>,
    /// The size that a medium block last grew to.
    grew_to: Cell<usize>,
    classes: [ClassState; COUNT],
    slots: [Slot; SLOTS],
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Cache>() <= 128 << 10);

impl Cache {
    /// Readies a cache that is all zeros, or was an ended thread's, for a new one. What is left of the last one's capacities
    /// is a better start than nothing.
    pub(super) fn reset(&self, backend: &Backend) {
        if self.carved.get() == 0 {
            self.lay_floor();
            self.epoch.store(backend.epochs.current(), Relaxed);
        }
        self.meter.reset();
        self.timer.reset(os::now_ms());
        self.credit.set(MAX_CACHED.cast_signed());
        self.loaded_at.set(self.timer.slow_calls());
    }

    pub(crate) fn is(&self, other: Option<&Cache>) -> bool {
        other.is_some_and(|other| core::ptr::eq(self, other))
    }

    #[inline(always)]
    pub(crate) fn home(&self) -> Home {
        Home(Some(self.shard.get()))
    }

    /// Reports the slow calls since the last time, and may move to a quieter shard. The owner does so once an epoch.
    pub(crate) fn rebalance(&self, homes: &Homes) {
        let calls = self.timer.slow_calls().wrapping_sub(self.loaded_at.replace(self.timer.slow_calls()));
        self.shard.set(homes.rebalance(self.shard.get(), &self.load, calls as usize));
    }

    /// Whether a remote flush may have taken blocks since the owner last locked the cache.
    #[inline(always)]
    pub(crate) fn was_flushed(&self) -> bool {
        self.was_flushed.load(Relaxed)
    }

    /// Whether the owner has yet to empty it in this epoch.
    #[inline]
    pub(crate) fn is_due(&self, backend: &Backend) -> bool {
        self.epoch.load(Relaxed) != backend.epochs.current()
    }

    #[inline(always)]
    fn labelled(&self, label: Label) -> Stack<'_> {
        Stack { top: &self.tops[label.index()], limit: &self.limits[label.index()] }
    }

    #[inline(always)]
    fn stack(&self, class: Class) -> Stack<'_> {
        self.labelled(Label::of(Some(class)))
    }

    /// Whether its allocator's list is to count it among the active caches.
    #[inline(always)]
    pub(crate) fn is_active(&self) -> bool {
        self.is_active.load(Relaxed)
    }

    /// A block of `class`, which is that of `size` bytes at `align`, unless it is time to check the clock.
    #[inline(always)]
    pub(crate) fn pop(&self, class: Class, size: usize, align: usize) -> Option<NonNull<u8>> {
        if !self.timer.tick() {
            core::hint::cold_path();
            return None;
        }
        self.pop_uncounted(class, size, align).map(NonNull::with_exposed_provenance)
    }

    #[inline(always)]
    fn pop_uncounted(&self, class: Class, size: usize, align: usize) -> Option<NonZeroUsize> {
        self.stack(class).pop(
            align,
            #[inline(always)]
            |block| {
                Class::is_small_for(size, align) || {
                    // SAFETY: the block is ours by then, and one in a medium class's stack has a header.
                    let header = unsafe { Block::at(block) }.header();
                    // One that is free was freed twice, which the slow path reports.
                    header.capacity() >= size && !header.is_free()
                }
            },
        )
    }

    /// Keeps a block, unless [`push_slowly`](Self::push_slowly) has work to do first or the label names no class.
    ///
    /// # Safety
    /// `block` is from the owner, suits the label's class, and nobody uses it afterwards.
    #[inline(always)]
    pub(crate) unsafe fn push(&self, label: Label, block: usize) -> bool {
        self.labelled(label).push(block)
    }

    /// Calls `visit` with each cached block, unless the cache stays locked. Its owner may go on using it.
    pub(crate) fn each_block(&self, visit: &mut dyn FnMut(Class, usize)) {
        let Some(_guard) = self.lock_remotely(true) else { return };
        for class in Class::all() {
            self.filled(class).iter().filter_map(stack::block_in).for_each(|block| visit(class, block));
        }
    }
}
