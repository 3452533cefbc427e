//! Every fixed-region allocator behind one interface: one thread, no lock, over a region that it is given.

use crate::trace::{Op, Trace};
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::{NonNull, null_mut};

pub type Block = Option<NonNull<u8>>;

pub trait Arena: Sized {
    /// # Safety
    /// The region is the arena's alone while it lives.
    unsafe fn over(base: NonNull<u8>, len: usize) -> Option<Box<Self>>;

    /// # Safety
    /// The size is not zero.
    unsafe fn take(&mut self, layout: Layout) -> Block;

    /// # Safety
    /// The block is live, and has this layout.
    unsafe fn give(&mut self, block: NonNull<u8>, layout: Layout);

    /// # Safety
    /// As for `give`; `new` has the same alignment, and a size that is not zero.
    unsafe fn resize(&mut self, block: NonNull<u8>, layout: Layout, new: Layout) -> Block {
        // SAFETY: the caller guarantees that `block` is live with `layout`, and that the new size is not zero. The two
        // blocks are distinct, and each holds the bytes that are copied.
        unsafe {
            let moved = self.take(new)?;
            moved.copy_from_nonoverlapping(block, new.size().min(layout.size()));
            self.give(block, layout);
            Some(moved)
        }
    }
}

/// Plays one operation, and writes the block's first byte. It fails where the arena runs out.
///
/// # Safety
/// The operations come in their trace's order, with the same arena and slots.
#[inline(always)]
pub unsafe fn play(arena: &mut impl Arena, op: Op, slots: &mut [(NonNull<u8>, Layout)]) -> Option<()> {
    // SAFETY: a trace uses only live blocks, at valid sizes and alignments.
    unsafe {
        let (slot, block, layout) = match op {
            Op::Alloc { slot, size, align } => {
                let layout = Layout::from_size_align_unchecked(size as usize, align as usize);
                (slot, arena.take(layout)?, layout)
            }
            Op::Resize { slot, size } => {
                let (block, old) = slots[slot as usize];
                let new = Layout::from_size_align_unchecked(size as usize, old.align());
                (slot, arena.resize(block, old, new)?, new)
            }
            Op::Free { slot } => {
                arena.give(slots[slot as usize].0, slots[slot as usize].1);
                return Some(());
            }
        };
        block.write_volatile(slot as u8);
        slots[slot as usize] = (block, layout);
    }
    Some(())
}

pub fn slots_for(trace: &Trace) -> Vec<(NonNull<u8>, Layout)> {
    vec![(NonNull::dangling(), Layout::new::<u8>()); trace.slots]
}

/// Each body is the peer's own call, under the conditions of the method that it stands for.
macro_rules! arena {
    ([$($generics:tt)*] $type:ty, |$this:ident, $block:ident, $layout:ident, $new:ident, $len:ident|
     over: $over:expr, take: $take:expr, give: $give:expr $(, resize: $resize:expr)?) => {
        #[allow(unused_unsafe, reason = "some of the peers' calls are safe")]
        impl<$($generics)*> Arena for $type {
            unsafe fn over($block: NonNull<u8>, $len: usize) -> Option<Box<Self>> {
                // SAFETY: the caller guarantees that the region is the arena's alone while it lives.
                unsafe { $over }
            }

            unsafe fn take(&mut $this, $layout: Layout) -> Block {
                // SAFETY: the caller guarantees that the size is not zero.
                unsafe { $take }
            }

            unsafe fn give(&mut $this, $block: NonNull<u8>, $layout: Layout) {
                // SAFETY: the caller guarantees that the block is live and has this layout.
                unsafe { $give }
            }

            $(unsafe fn resize(&mut $this, $block: NonNull<u8>, $layout: Layout, $new: Layout) -> Block {
                // SAFETY: the caller guarantees that the block is live and has this layout, and that the new layout has
                // the same alignment and a size that is not zero.
                unsafe { $resize }
            })?
        }
    };
}

/// Sets up `arena` where it will stay.
fn boxed<A, T>(arena: A, set_up: impl FnOnce(&mut A) -> Option<T>) -> Option<Box<A>> {
    let mut arena = Box::new(arena);
    set_up(&mut arena).map(|_| arena)
}

pub use snugalloc::Heap as Snug;
arena!([] Snug, |self, block, layout, new, len|
    over: boxed(Self::new(), |heap| heap.add_region(block.as_ptr(), len).ok()),
    take: self.allocate(layout).ok(),
    give: self.deallocate(block, layout),
    resize: self.reallocate(block, layout, new.size()).ok());

pub type Talc = talc::TalcCell<talc::source::Manual>;
arena!([] Talc, |self, block, layout, new, len|
    over: boxed(Self::new(talc::source::Manual), |heap| heap.claim(block.as_ptr(), len)),
    take: NonNull::new(self.alloc(layout)),
    give: self.dealloc(block.as_ptr(), layout),
    resize: NonNull::new(self.realloc(block.as_ptr(), layout, new.size())));

/// rlsf sized for its heap, as its users size it.
pub type Rlsf<const FIRST: usize, const SECOND: usize> = rlsf::Tlsf<'static, u32, u32, FIRST, SECOND>;
arena!([const FIRST: usize, const SECOND: usize] Rlsf<FIRST, SECOND>, |self, block, _layout, new, len|
    over: boxed(Self::new(), |heap| heap.insert_free_block_ptr(NonNull::slice_from_raw_parts(block, len))),
    take: self.allocate(_layout),
    give: self.deallocate(block, _layout.align()),
    resize: self.reallocate(block, new));

pub use linked_list_allocator::Heap as LinkedList;
arena!([] LinkedList, |self, block, layout, new, len|
    over: (len >= 64).then(|| Box::new(Self::new(block.as_ptr(), len))),
    take: self.allocate_first_fit(layout).ok(),
    give: self.deallocate(block, layout));

pub type Dlmalloc = dlmalloc::Dlmalloc<OneRegion>;
arena!([] Dlmalloc, |self, block, layout, new, len|
    over: boxed(Self::new_with_allocator(OneRegion(Cell::new((block.as_ptr(), len)))), |heap| heap.set_granularity(256).then_some(())),
    take: NonNull::new(self.malloc(layout.size(), layout.align())),
    give: self.free(block.as_ptr(), layout.size(), layout.align()),
    resize: NonNull::new(self.realloc(block.as_ptr(), layout.size(), layout.align(), new.size())));

/// Hands dlmalloc its one region, once.
pub struct OneRegion(Cell<(*mut u8, usize)>);

// SAFETY: the region is not tied to a thread.
unsafe impl Send for OneRegion {}

// SAFETY: it gives out the region at most once, and claims nothing else.
unsafe impl dlmalloc::Allocator for OneRegion {
    fn alloc(&self, wanted: usize) -> (*mut u8, usize, u32) {
        let (base, len) = self.0.replace((null_mut(), 0));
        if wanted <= len { (base, len, 1) } else { (null_mut(), 0, 0) }
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        4096
    }
}
