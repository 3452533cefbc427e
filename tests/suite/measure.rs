//! What the tests of resident memory share.
#![cfg(target_os = "linux")]

use crate::common::layout;
use crate::common::process::{alone, status};
use snugalloc::SnugAlloc;
use std::alloc::GlobalAlloc;
use std::time::Duration;
use std::{ptr, thread};

pub const MIB: usize = 1 << 20;

/// Blocks of one size, listed in their own first words so that holding them takes no other memory.
pub struct Chain<'heap> {
    heap: &'heap SnugAlloc,
    size: usize,
    pub last: usize,
    pub bytes: usize,
}

impl<'heap> Chain<'heap> {
    /// Up to `total` bytes of blocks, each written in full or only at its start.
    pub fn new(heap: &'heap SnugAlloc, size: usize, total: usize, is_written: bool) -> Self {
        let mut chain = Chain { heap, size, last: 0, bytes: 0 };
        while chain.bytes < total {
            // SAFETY: the block is written within its size.
            unsafe {
                let block = heap.alloc(layout(size, 8));
                if block.is_null() {
                    break;
                }
                block.write_bytes(1, if is_written { size } else { 0 });
                block.cast::<usize>().write(chain.last);
                (chain.last, chain.bytes) = (block.expose_provenance(), chain.bytes + size);
            }
        }
        chain
    }

    pub fn free_one(&mut self) {
        let block = ptr::with_exposed_provenance_mut::<usize>(self.last);
        // SAFETY: the block is live.
        unsafe {
            self.last = block.read();
            self.heap.dealloc(block.cast(), layout(self.size, 8));
        }
    }
}

impl Drop for Chain<'_> {
    fn drop(&mut self) {
        while self.last != 0 {
            self.free_one();
        }
    }
}

/// Gives `work` a process of its own, and a way to read how much its resident size has grown.
pub fn measured(work: impl FnOnce(&dyn Fn() -> usize)) {
    alone(|| {
        let before = status("RssAnon:");
        work(&|| status("RssAnon:").saturating_sub(before));
    });
}

pub fn use_lightly(heap: &SnugAlloc) {
    for _ in 0..100 {
        drop(Chain::new(heap, 64, 1, true));
        thread::sleep(Duration::from_millis(20));
    }
}
