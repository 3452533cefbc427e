//! The core behind a lock, over each source of memory. It owns that memory, and touches `heap`, `lock` and `os`.

#[macro_use]
mod methods;
mod blocks;
mod locked;
pub(crate) mod shared;
mod static_heap;
#[cfg(any(target_arch = "wasm32", doc))]
mod wasm;

pub use blocks::LockedBlocks;
pub use locked::LockedHeap;
pub use static_heap::StaticHeap;
#[cfg(any(target_arch = "wasm32", doc))]
pub use wasm::WasmHeap;

#[cfg(has_os)]
mod mmap;
#[cfg(has_os)]
pub use mmap::MmapHeap;
#[cfg(has_os)]
mod compact;
#[cfg(has_os)]
pub use compact::CompactHeap;
