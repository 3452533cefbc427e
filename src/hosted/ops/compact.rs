//! Compacting: moving one block, if that helps to free pages.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::common::grant::Order;
use crate::hosted::common::size_class::Class;
use crate::hosted::common::zeroing::copy;
use crate::hosted::thread::local::Local;
use crate::support::hardened::CANARY_ROOM;
use core::alloc::Layout;
use core::ptr;

#[doc(hidden)]
impl SnugAlloc {
    /// Gives the block's address from now on. With no `layout`, it keeps any alignment that it may have been asked with.
    #[inline]
    pub unsafe fn compact_on(&self, local: &Local, block: *mut u8, layout: Option<Layout>) -> *mut u8 {
        // SAFETY: the caller guarantees that the block is live and theirs, and that the `Local` is this thread's.
        unsafe {
            let may_gain =
                self.instance().is_some_and(|instance| instance.backend.may_gain_by_moving(block.addr()));
            if may_gain { self.compact_slowly(local, block, layout) } else { block }
        }
    }
}

impl SnugAlloc {
    /// # Safety
    /// The block is live and the caller's, who uses only the result, and is in a chunk. `local` is this thread's.
    #[inline(never)]
    unsafe fn compact_slowly(&self, local: &Local, block: *mut u8, layout: Option<Layout>) -> *mut u8 {
        // SAFETY: the caller guarantees that the block is theirs and is in a chunk, and uses only the result.
        let work = |call: SlowCall| unsafe { call.move_if_better(block.addr(), layout) };
        let shift = || self.with_block(local, block.addr(), None, work).flatten().unwrap_or(block.addr());
        let address = cfg_select! {
            has_sampler => self.keeping_sample(local, block.addr(), shift),
            _ => shift(),
        };
        if address == block.addr() { block } else { ptr::with_exposed_provenance_mut(address) }
    }
}

impl SlowCall {
    /// # Safety
    /// As for [`SnugAlloc::compact_slowly`].
    unsafe fn move_if_better(self, address: usize, layout: Option<Layout>) -> Option<usize> {
        let block = self.identify(address, layout.map(|layout| layout.size()));
        let size = if layout.is_some() { block.size } else { block.usable_size() };
        // A class's size is a multiple of every alignment that it serves.
        let possible_align = || 1 << (address | block.class().map_or(0, Class::size)).trailing_zeros();
        let order = Order::new(
            size.max(1) + CANARY_ROOM,
            layout.map_or_else(possible_align, |layout| layout.align()),
        );
        (!block.is_mismatched_as(layout.map(|_| size), order.align)).then_some(())?;
        // SAFETY: the caller guarantees that the block is theirs and is in a chunk. Both blocks hold the bytes that are copied.
        // The old one goes to no cache, where it would keep its page and be the next to be given out.
        unsafe {
            let moved =
                Self::hand_out(self.instance.backend.take_packed(address, block.kind, order)?, size, false);
            copy(address, moved, size, 0..0);
            self.instance.backend.budget.exempt().inspect(|exempt| exempt.change(0, block.kind.capacity()));
            self.free(address, Some(block.size));
            Some(moved)
        }
    }
}
