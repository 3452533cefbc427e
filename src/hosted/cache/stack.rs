//! One stack of addresses, and how another thread can take its blocks while the owner uses no lock.
//!
//! ```text
//! slots:  [ empty | block | block | block |   |   ]
//!           ^ floor                 ^ top       ^ limit
//! ```
//!
//! The owner lowers the top and then reads the slot again. The flushing thread marks the slots and then reads the top.
//! With a fence in the middle of each, at least one sees what the other did: the owner finds a mark and leaves the
//! block, or the flushing thread finds the block gone. Its fence is a system call that acts on every thread, so the
//! owner needs only a compiler fence.
//!
//! The owner releases the top, and the flushing thread acquires it. So that thread sees the slots under the top, and
//! what was written to their blocks. The slots themselves can be relaxed.

use crate::hosted::common::grant::Slot;
use crate::os::fence;
use crate::support::sync::{AtomicUsize, StackWord};
use core::num::NonZeroUsize;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::compiler_fence;

/// Set in a slot that the owner must not pop.
const MARK: usize = 1;
/// The value of a floor's slot, and of a slot whose block a remote flush has taken.
pub(crate) const EMPTY: usize = MARK;
const STEP: usize = size_of::<Slot>();

/// The block in a slot, marked or not, unless the slot is [`EMPTY`].
pub(crate) fn block_in(slot: &Slot) -> Option<usize> {
    Some(slot.load(Relaxed) & !MARK).filter(|&block| block != 0)
}

/// Invariants, once it has been given a floor: that slot is [`EMPTY`], and the top is at a slot from there to the last
/// limit that the owner set. No slot under the top is zero.
#[derive(Clone, Copy)]
pub(crate) struct Stack<'a> {
    pub(crate) top: &'a StackWord,
    /// The address of the highest slot that the capacity allows. Zero makes every push fail, and is all that another
    /// thread may store. Relaxed: the owner reads its own last store, or a zero.
    pub(crate) limit: &'a AtomicUsize,
}

fn address_of(slot: &Slot) -> usize {
    ptr::from_ref(slot).expose_provenance()
}

impl Stack<'_> {
    /// # Safety
    /// `address` is that of a slot which outlives the stack.
    #[inline(always)]
    unsafe fn slot(&self, address: usize) -> &Slot {
        // SAFETY: the caller guarantees that a slot is at `address`, and outlives the stack.
        unsafe { &*ptr::with_exposed_provenance(address) }
    }

    /// Takes the top block, if it is at `align`, is not marked by a remote flush, and `fits`.
    #[inline(always)]
    pub(crate) fn pop(&self, align: usize, fits: impl FnOnce(usize) -> bool) -> Option<NonZeroUsize> {
        let top = self.top.load(Relaxed);
        // SAFETY: the top is at a slot.
        let slot = unsafe { self.slot(top) };
        let block = slot.load(Relaxed);
        if block & (MARK | (align - 1)) == 0 {
            self.top.store(top - STEP, Release);
            fence::light();
            if slot.load(Relaxed) == block && fits(block) {
                debug_assert!(block != 0);
                // SAFETY: no block is at null.
                return Some(unsafe { NonZeroUsize::new_unchecked(block) });
            }
            self.top.store(top, Release);
        }
        core::hint::cold_path();
        None
    }

    /// Keeps a block, if there is room and it is not on top already.
    #[inline(always)]
    pub(crate) fn push(&self, block: usize) -> bool {
        let top = self.top.load(Relaxed);
        // SAFETY: if the top is below the limit, both it and the next address are slots of this stack.
        unsafe {
            if top >= self.limit.load(Relaxed) || self.slot(top).load(Relaxed) == block {
                return false;
            }
            self.slot(top + STEP).store(block, Relaxed);
        }
        self.top.store(top + STEP, Release);
        true
    }

    /// Whether `block` is the one that was pushed last. Only the owner may ask.
    #[inline(always)]
    pub(super) fn has_on_top(&self, block: usize) -> bool {
        // SAFETY: the top is at a slot.
        block_in(unsafe { self.slot(self.top.load(Relaxed)) }) == Some(block)
    }

    /// How many slots above `floor` the top is.
    #[inline(always)]
    pub(crate) fn height(&self, floor: &Slot) -> usize {
        self.top.load(Acquire).wrapping_sub(address_of(floor)) / STEP
    }

    /// # Safety
    /// This is the owner, or nobody uses the stack any more. `floor` is [`EMPTY`], that many slots after it hold its
    /// blocks, and all outlive the stack.
    #[inline(always)]
    pub(crate) unsafe fn set_top(&self, floor: &Slot, height: usize) {
        debug_assert!(floor.load(Relaxed) == EMPTY);
        self.top.store(address_of(floor) + height * STEP, Release);
        // A signal handler on this thread sees the store before whatever comes next.
        compiler_fence(SeqCst);
    }

    /// # Safety
    /// This is the owner, or nobody uses the stack any more. It has that many slots above its `floor`.
    #[inline(always)]
    pub(crate) unsafe fn set_capacity(&self, floor: &Slot, height: usize) {
        self.limit.store(if height == 0 { 0 } else { address_of(floor) + height * STEP }, Relaxed);
        // A signal handler on this thread sees it before whatever comes next.
        compiler_fence(SeqCst);
    }
}

/// The first step of a remote flush, on the slots from above a floor to its top. Then comes [`fence::heavy`].
pub(crate) fn mark(slots: &[Slot]) {
    slots.iter().for_each(|slot| _ = slot.fetch_or(MARK, Relaxed));
}

/// The last step, on the slots up to the top as it is after the fence. It calls `take` with each block that the
/// flushing thread has won. A slot that has lost its mark was filled again, and stays the owner's.
pub(crate) fn claim(slots: &[Slot], mut take: impl FnMut(usize)) {
    for slot in slots {
        let marked = slot.load(Relaxed);
        // Only a signal handler that interrupts a pop can write to it meanwhile.
        if marked & MARK != 0
            && marked != EMPTY
            && slot.compare_exchange(marked, EMPTY, Relaxed, Relaxed).is_ok()
        {
            take(marked & !MARK);
        }
    }
}
