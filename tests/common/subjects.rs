//! Every allocator behind one interface.

use snugalloc::{Block, Corruption, Fit, Heap, LockedHeap, MmapHeap, SnugAlloc, StaticHeap, Stats};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::RefCell;
use std::ptr::{NonNull, null_mut};

/// Memory of an exact size from the system's malloc, so that a sanitizer sees any step outside it.
pub struct Memory {
    pub start: *mut u8,
    pub len: usize,
}

impl Memory {
    pub fn new(len: usize) -> Self {
        // SAFETY: the size is not zero.
        let start = unsafe { System.alloc(Self::layout(len)) };
        assert!(!start.is_null());
        Memory { start, len }
    }

    fn layout(len: usize) -> Layout {
        Layout::from_size_align(len.max(1), 64).unwrap()
    }

    pub fn at(&self, offset: usize) -> *mut u8 {
        self.start.wrapping_add(offset)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this layout.
        unsafe { System.dealloc(self.start, Self::layout(self.len)) };
    }
}

pub trait Subject: GlobalAlloc {
    fn check(&self) -> Result<(), Corruption>;
    fn stats(&self) -> Stats;
    fn trim(&self) {}
    /// Whether it is a `SnugAlloc`.
    fn has_chunks(&self) -> bool {
        self.as_fixed().is_none()
    }
    fn as_fixed(&self) -> Option<&dyn Fixed> {
        None
    }
}

pub trait Fixed {
    fn blocks(&self) -> Vec<Block>;
    /// The used, the free and the peak bytes, as they are kept.
    fn totals(&self) -> [usize; 3];
    fn find(&self, layout: Layout, fit: Fit) -> Option<Block>;
    fn allocate_with(&self, layout: Layout, fit: Fit) -> *mut u8;
    /// # Safety
    /// The block is live and has this layout.
    unsafe fn reallocate_with(&self, block: *mut u8, layout: Layout, size: usize, fit: Fit) -> *mut u8;
    /// # Safety
    /// The block is live and has this layout.
    unsafe fn slide(&self, block: *mut u8, layout: Layout) -> *mut u8;
}

pub fn raw<E>(result: Result<NonNull<u8>, E>) -> *mut u8 {
    result.map_or(null_mut(), NonNull::as_ptr)
}

macro_rules! fixed {
    ([$($generics:tt)*] $type:ty, |$this:ident| $heap:expr) => {
        impl<$($generics)*> Subject for $type {
            fn check(&$this) -> Result<(), Corruption> {
                $heap.check()
            }
            fn stats(&$this) -> Stats {
                $heap.stats()
            }
            fn as_fixed(&self) -> Option<&dyn Fixed> {
                Some(self)
            }
        }

        impl<$($generics)*> Fixed for $type {
            fn blocks(&$this) -> Vec<Block> {
                $heap.blocks().collect()
            }
            fn totals(&$this) -> [usize; 3] {
                let heap = &$heap;
                [heap.used_bytes(), heap.free_bytes(), heap.peak_used_bytes()]
            }
            fn find(&$this, layout: Layout, fit: Fit) -> Option<Block> {
                $heap.find(layout, fit)
            }
            fn allocate_with(&$this, layout: Layout, fit: Fit) -> *mut u8 {
                raw($heap.allocate_with(layout, fit))
            }
            unsafe fn reallocate_with(&$this, block: *mut u8, layout: Layout, size: usize, fit: Fit) -> *mut u8 {
                // SAFETY: the caller's promise.
                raw(unsafe { $heap.reallocate_with(NonNull::new(block).unwrap(), layout, size, fit) })
            }
            unsafe fn slide(&$this, block: *mut u8, layout: Layout) -> *mut u8 {
                // SAFETY: the caller's promise.
                unsafe { $heap.slide(NonNull::new(block).unwrap(), layout) }.as_ptr()
            }
        }
    };
}
fixed!([] Unlocked, |self| self.0.borrow_mut());
fixed!([] LockedHeap, |self| self);
fixed!([const N: usize] StaticHeap<N>, |self| self);
fixed!([] MmapHeap, |self| self);

/// The model cannot foretell the places in a heap that grows. `trim` is one of its steps.
impl<S: snugalloc::Source> Subject for snugalloc::GrowingHeap<S> {
    fn check(&self) -> Result<(), Corruption> {
        self.check()
    }
    fn stats(&self) -> Stats {
        self.stats()
    }
    fn trim(&self) {
        self.trim();
    }
    fn has_chunks(&self) -> bool {
        false
    }
}

impl Subject for SnugAlloc {
    fn check(&self) -> Result<(), Corruption> {
        self.check()
    }
    fn stats(&self) -> Stats {
        self.stats()
    }
    fn trim(&self) {
        self.trim();
    }
}

pub struct Unlocked(pub RefCell<Heap>);

// SAFETY: each call goes to the heap.
unsafe impl GlobalAlloc for Unlocked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        raw(self.0.borrow_mut().allocate(layout))
    }
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.0.borrow_mut().deallocate(NonNull::new(block).unwrap(), layout) }
    }
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        raw(unsafe { self.0.borrow_mut().reallocate(NonNull::new(block).unwrap(), layout, size) })
    }
}

/// A `Heap` and its regions.
pub struct Bare {
    pub heap: Unlocked,
    pub regions: Vec<Memory>,
}

impl Bare {
    pub fn new(lengths: &[usize]) -> Self {
        let (mut heap, regions) =
            (Heap::new(), lengths.iter().map(|&len| Memory::new(len)).collect::<Vec<_>>());
        for region in &regions {
            // SAFETY: the memory lives as long as the heap.
            unsafe { heap.add_region(region.start, region.len) }.unwrap();
        }
        Bare { heap: Unlocked(heap.into()), regions }
    }

    pub fn get(&mut self) -> &mut Heap {
        self.heap.0.get_mut()
    }
}

/// A `LockedHeap` and its region, which starts at an odd address.
pub struct Locked {
    pub heap: LockedHeap,
    region: Memory,
}

impl Locked {
    pub fn new(len: usize) -> Self {
        let locked = Locked { heap: LockedHeap::new(), region: Memory::new(len + 3) };
        // SAFETY: the memory lives as long as the heap.
        unsafe { locked.heap.add_region(locked.region.at(3), len) }.unwrap();
        locked
    }
}
