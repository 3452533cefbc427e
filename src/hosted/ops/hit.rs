//! A hit in a thread's cache. Rust, C and profiling builds all come to these, and differ only in how they find the cache.

use crate::hosted::arena::block::{HEADER, header_before, label_at};
use crate::hosted::cache::Cache;
use crate::hosted::common::hardened::USES_CACHES;
use crate::hosted::common::size_class::{Class, Label};
use core::ptr::NonNull;

/// Has the processor begin to fetch the line of `_address`, where that is known to pay.
#[inline(always)]
fn prefetch(_address: *const u8) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: the instruction is there, and takes any address.
    unsafe {
        core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(_address.cast())
    };
}

/// The class of the layout that `block` is being freed by, if it has one.
#[inline(always)]
pub(super) fn class_to_free(block: *mut u8, size: usize, align: usize) -> Option<Class> {
    let class = Class::quickly(size, align)?;
    // The block will soon be given out again. Its header is read then, and its front written.
    prefetch(block.wrapping_sub(HEADER));
    prefetch(block);
    Some(class)
}

/// The label of a block, if a free can read it with no search. Null has none.
///
/// # Safety
/// `address` is null or a live block.
#[inline(always)]
pub(super) unsafe fn label_to_free(address: usize) -> Option<Label> {
    // SAFETY: the caller guarantees that the block is live. A block outside the chunks is page-aligned, or has a lead.
    (USES_CACHES && header_before(address) > 0).then(|| unsafe { label_at(address) })
}

impl Cache {
    /// A block for a request of any class.
    #[inline(always)]
    pub(super) fn take(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        // Each kind of class gets its own copy of the pop, and that of the small ones reads no header.
        match Class::small(size, align) {
            Some(class) => self.pop(class, size, align),
            None => {
                core::hint::cold_path();
                self.pop(Class::of(size, align)?, size, align)
            }
        }
    }

    /// Keeps a block by its address alone, and tells whether it could.
    ///
    /// # Safety
    /// `block` is null, or a live block of this cache's allocator which nobody uses afterwards.
    #[inline(always)]
    pub(super) unsafe fn keep(&self, block: *mut u8) -> bool {
        // SAFETY: the caller gives up a live block, which suits its own label.
        unsafe { label_to_free(block.addr()).is_some_and(|label| self.push(label, block.addr())) }
    }
}
