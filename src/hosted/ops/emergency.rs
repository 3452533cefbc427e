//! A request that the allocator cannot serve without a deadlock: it is closed, or a signal handler has interrupted a
//! call that has a lock. The request gets an *emergency* block, straight from the system, which is in none of the
//! allocator's metadata and is never freed.

use crate::hosted::SnugAlloc;
use crate::hosted::common::grant::Order;
use crate::hosted::instance::Instance;
use crate::os::{Hold, Taker, memory};
use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::Ordering::Relaxed;

/// Whether a call that has interrupted another on this thread must keep out, because that one has a lock.
pub(super) fn would_deadlock(instance: &Instance) -> bool {
    instance.is_taken_by(Taker::ThisCall)
}

impl SnugAlloc {
    #[cold]
    pub(super) fn allocate_in_emergency(&self, size: usize, align: usize) -> Option<usize> {
        match self.instance() {
            Some(instance) => instance.has_emergency_blocks.store(true, Relaxed),
            None => self.is_closed().then_some(())?,
        }
        self.sized_id.distrust_for_good();
        self.gates.distrust_layouts_for_good();
        from_system(size, align, self.is_closed())
    }
}

/// A zeroed block from the system. It holds its small class's whole size, because a reallocation within that class
/// returns the block unchecked.
#[cold]
fn from_system(size: usize, align: usize, is_closed: bool) -> Option<usize> {
    let size = Order::new(size.max(1), align).size;
    // A mapping takes 64 KiB on Windows. But an allocator that is not closed needs such a block to be page-aligned.
    if cfg!(windows) && is_closed {
        // SAFETY: the size is not zero.
        let block = unsafe { std::alloc::System.alloc_zeroed(Layout::from_size_align(size, align).ok()?) };
        return (!block.is_null()).then(|| block.expose_provenance());
    }
    // The system's malloc may be this very allocator.
    memory::map(size.checked_next_multiple_of(memory::page_size())?, align)
}
