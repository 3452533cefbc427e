//! The allocator that a feature chooses, over 8 KiB and inside a critical section.

pub use chosen::{set_up, with};

#[cfg(any(feature = "llff", feature = "tlsf", feature = "talc"))]
static mut MEMORY: [u64; 1024] = [0; 1024];

#[cfg(feature = "snugalloc")]
mod chosen {
    type Heap = snugalloc::StaticHeap<8192, snugalloc::lock::CriticalSection>;
    static HEAP: Heap = Heap::new();

    pub fn set_up() {
        core::hint::black_box(HEAP.used_bytes());
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        work(&HEAP)
    }
}

#[cfg(any(feature = "llff", feature = "tlsf"))]
mod chosen {
    #[cfg(feature = "llff")]
    use embedded_alloc::LlffHeap as Heap;
    #[cfg(feature = "tlsf")]
    use embedded_alloc::TlsfHeap as Heap;
    static HEAP: Heap = Heap::empty();

    pub fn set_up() {
        // SAFETY: it is called once, and nothing else uses the memory.
        unsafe { HEAP.init((&raw mut super::MEMORY).expose_provenance(), 8192) };
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        work(&HEAP)
    }
}

#[cfg(feature = "talc")]
mod chosen {
    use cortex_m::interrupt::{Mutex, free};
    use talc::source::Manual;

    type Heap = talc::TalcCell<Manual>;
    // talc links `alloc`, which wants a global allocator whether or not it is used.
    #[global_allocator]
    static UNUSED: snugalloc::LockedHeap<snugalloc::lock::CriticalSection> = snugalloc::LockedHeap::new();
    static HEAP: Mutex<Heap> = Mutex::new(Heap::new(Manual));

    pub fn set_up() {
        // SAFETY: it is called once, and nothing else uses the memory.
        assert!(with(|heap| unsafe { heap.claim((&raw mut super::MEMORY).cast(), 8192) }).is_some());
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        free(|section| work(HEAP.borrow(section)))
    }
}

#[cfg(not(any(feature = "snugalloc", feature = "llff", feature = "tlsf", feature = "talc")))]
mod chosen {
    use core::alloc::{GlobalAlloc, Layout};
    use core::hint::black_box;

    pub struct Nothing;

    // SAFETY: the program never uses a block.
    unsafe impl GlobalAlloc for Nothing {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            black_box(layout.dangling_ptr().as_ptr())
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}

        unsafe fn realloc(&self, block: *mut u8, _: Layout, _: usize) -> *mut u8 {
            block
        }
    }

    pub fn set_up() {}

    pub fn with<T>(work: impl FnOnce(&Nothing) -> T) -> T {
        work(&Nothing)
    }
}
