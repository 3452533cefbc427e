//! The allocator that a feature chooses, over [`BYTES`] and inside a critical section.

pub use chosen::{set_up, with};

/// The heap's size: `HEAP_KIB` in the build's environment, or else 8 KiB.
pub const BYTES: usize = match option_env!("HEAP_KIB") {
    None => 8 << 10,
    Some(text) => match usize::from_str_radix(text, 10) {
        Ok(kibibytes) => kibibytes << 10,
        Err(_) => panic!("HEAP_KIB is no number"),
    },
};

#[cfg(any(feature = "llff", feature = "tlsf", feature = "talc", feature = "dlmalloc"))]
static mut MEMORY: [u64; BYTES / 8] = [0; BYTES / 8];

#[cfg(feature = "snugalloc")]
mod chosen {
    type Heap = snugalloc::StaticHeap<{ super::BYTES }, snugalloc::lock::CriticalSection>;
    static HEAP: Heap = Heap::new();

    pub fn set_up() {
        core::hint::black_box(HEAP.used_bytes());
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        work(&HEAP)
    }
}

/// The recorder holds its lock over a whole call, so the instructions of a call are also its masked time.
#[cfg(feature = "ring")]
mod chosen {
    use snugalloc::inspect::{Recorder, Ring};
    use snugalloc::{StaticHeap, lock::CriticalSection};

    type Heap =
        Recorder<StaticHeap<{ super::BYTES }, CriticalSection>, Ring<2048, CriticalSection>, CriticalSection>;
    static HEAP: Heap = Heap::new(StaticHeap::new(), Ring::new());

    pub fn set_up() {
        core::hint::black_box(HEAP.inner().used_bytes());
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
        unsafe { HEAP.init((&raw mut super::MEMORY).expose_provenance(), super::BYTES) };
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        work(&HEAP)
    }
}

/// A `TalcLock` copies outside its lock, which the cell below does not. So this is the one whose sections are timed.
#[cfg(all(feature = "talc", feature = "masked"))]
mod chosen {
    use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
    use critical_section::Impl;
    use talc::lock_api::{GuardNoSend, RawMutex};
    use talc::source::Manual;

    /// What the section restores. There is one thread, so there is nothing to order.
    pub struct Masking(AtomicU32);

    // SAFETY: there is one core, interrupts are off while it is locked, and talc does not lock it twice.
    unsafe impl RawMutex for Masking {
        const INIT: Self = Masking(AtomicU32::new(0));
        type GuardMarker = GuardNoSend;

        fn lock(&self) {
            // SAFETY: `unlock` ends the section.
            self.0.store(unsafe { crate::section::Section::acquire() }, Relaxed);
        }

        fn try_lock(&self) -> bool {
            self.lock();
            true
        }

        unsafe fn unlock(&self) {
            // SAFETY: the state is from the section that began last.
            unsafe { crate::section::Section::release(self.0.load(Relaxed)) }
        }
    }

    type Heap = talc::TalcLock<Masking, Manual>;
    static HEAP: Heap = Heap::new(Manual);

    pub fn set_up() {
        // SAFETY: it is called once, and nothing else uses the memory.
        assert!(unsafe { HEAP.lock().claim((&raw mut super::MEMORY).cast(), super::BYTES) }.is_some());
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        work(&HEAP)
    }
}

#[cfg(all(feature = "talc", not(feature = "masked")))]
mod chosen {
    use cortex_m::interrupt::{Mutex, free};
    use talc::source::Manual;

    type Heap = talc::TalcCell<Manual>;
    static HEAP: Mutex<Heap> = Mutex::new(Heap::new(Manual));

    pub fn set_up() {
        // SAFETY: it is called once, and nothing else uses the memory.
        assert!(with(|heap| unsafe { heap.claim((&raw mut super::MEMORY).cast(), super::BYTES) }).is_some());
    }

    pub fn with<T>(work: impl FnOnce(&Heap) -> T) -> T {
        free(|section| work(HEAP.borrow(section)))
    }
}

#[cfg(feature = "dlmalloc")]
#[path = "dlmalloc.rs"]
mod chosen;

#[cfg(not(any(
    feature = "snugalloc",
    feature = "ring",
    feature = "llff",
    feature = "tlsf",
    feature = "talc",
    feature = "dlmalloc"
)))]
mod chosen {
    use core::alloc::{GlobalAlloc, Layout};
    use core::hint::black_box;

    pub struct Nothing;

    // SAFETY: the program is only measured, and never run.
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
