//! dlmalloc over one array.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::{Cell, UnsafeCell};
use core::ptr::null_mut;
use cortex_m::interrupt::{Mutex, free};
use dlmalloc::Dlmalloc;

/// Hands over the array, once.
struct Array {
    is_taken: Cell<bool>,
}

// SAFETY: nothing else uses the array.
unsafe impl dlmalloc::Allocator for Array {
    fn alloc(&self, _: usize) -> (*mut u8, usize, u32) {
        let array = ((&raw mut super::MEMORY).cast(), super::BYTES, 1);
        if self.is_taken.replace(true) { (null_mut(), 0, 0) } else { array }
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
        256
    }
}

pub struct Heap(UnsafeCell<Dlmalloc<Array>>);

// SAFETY: the contracts are dlmalloc's own. A `Heap` is not `Sync`, and no call comes back here.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: nothing else borrows the cell: a `Heap` is not `Sync`, and no call comes back here.
        unsafe { (*self.0.get()).malloc(layout.size(), layout.align()) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller guarantees that `block` is live and has this layout. Nothing else borrows the cell: a
        // `Heap` is not `Sync`, and no call comes back here.
        unsafe { (*self.0.get()).free(block, layout.size(), layout.align()) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that `block` is live and has this layout. Nothing else borrows the cell: a
        // `Heap` is not `Sync`, and no call comes back here.
        unsafe { (*self.0.get()).realloc(block, layout.size(), layout.align(), size) }
    }
}

static HEAP: Mutex<Heap> =
    Mutex::new(Heap(UnsafeCell::new(Dlmalloc::new_with_allocator(Array { is_taken: Cell::new(false) }))));

pub fn set_up() {
    // SAFETY: the block is freed at once. The first request claims the array.
    with(|heap| unsafe { heap.dealloc(heap.alloc(Layout::new::<u8>()), Layout::new::<u8>()) });
}

pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
    free(|section| work(HEAP.borrow(section)))
}
