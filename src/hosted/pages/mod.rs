//! The page heap: runs of 16 KiB pages, for slabs and for blocks of up to 4 MiB. It owns the chunks, under one lock,
//! and touches `common`, the core and `os`.

pub(super) mod chunk;
pub(super) mod chunk_map;
pub(super) mod chunk_state;
mod huge_pages;
pub(super) mod page_heap;
mod page_set;
pub(super) mod placer;
mod purge;
