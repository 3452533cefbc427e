//! What the test files share.
#![allow(dead_code, unused_imports, unused_macros, reason = "each test file uses a part")]

pub mod model;
pub mod process;
pub mod subjects;

pub use subjects::*;

use std::alloc::Layout;

pub const HARDENED: bool = cfg!(feature = "hardened");
/// What a used block of a fixed heap holds beside the caller's bytes.
pub const OVERHEAD: usize = if HARDENED { 9 } else { 4 };
/// The least free block, header included, that a fit can choose.
pub const MIN_INDEXED: usize = if HARDENED { 24 } else { 16 };

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// A seeded xorshift generator.
pub struct Rng(pub u64);

impl Rng {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x2545_f491_4f6c_dd1d);
        let mixed = (self.0 ^ self.0 >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        ((mixed ^ mixed >> 32) % bound as u64) as usize
    }

    /// From 1 to `max`, each power of two about as likely as the next.
    pub fn size(&mut self, max: usize) -> usize {
        let bits = self.below(max.ilog2() as usize + 1);
        1 + self.below((2 << bits).min(max))
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        (1..items.len()).for_each(|last| items.swap(last, self.below(last + 1)));
    }
}

/// Runs a generic function on a new value of every allocator, each with about `$size` bytes.
macro_rules! on_every_allocator {
    ($size:expr, $test:ident) => {{
        on_fixed_heaps!($size, $test);
        $test(&snugalloc::SnugAlloc::new());
    }};
}

/// As `on_every_allocator`, for the heaps that are not `SnugAlloc`.
macro_rules! on_fixed_heaps {
    ($size:expr, $test:ident) => {{
        static STATIC: snugalloc::StaticHeap<{ $size }> = snugalloc::StaticHeap::new();
        $test(&$crate::common::Bare::new(&[$size]).heap);
        $test(&$crate::common::Locked::new($size).heap);
        $test(&STATIC);
        $test(&snugalloc::MmapHeap::new($size).unwrap());
    }};
}
pub(crate) use {on_every_allocator, on_fixed_heaps};
