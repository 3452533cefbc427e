//! The core behind a lock, over each source of memory. It owns that memory, and touches `heap`, `lock` and `os`.

#[macro_use]
mod methods;
mod arena;
mod blocks;
mod growing;
mod locked;
pub(crate) mod looks;
pub(crate) mod shared;
mod source;
mod state;
mod static_heap;
#[cfg(any(target_arch = "wasm32", doc))]
mod wasm;

pub use arena::{Arena, ResetError};
pub use blocks::LockedBlocks;
pub use growing::GrowingHeap;
pub use locked::LockedHeap;
pub use source::Source;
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
