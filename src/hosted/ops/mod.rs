//! Allocating, freeing and reallocating. The file for each has its fast path, which uses the thread's cache alone, and
//! then its slow path. It owns the rules of a call, and touches `life`, `thread`, `instance`, `cache` and `backend`,
//! and of `chunks` only a slab's tag.
//!
//! The `*_on` methods are for the C library too, which keeps its own `Local`. They are not public API. Each needs
//! `local` to be this thread's, and to stay where it is until the thread ends, and of its blocks what `GlobalAlloc`
//! needs.

mod allocate;
mod bound;
mod emergency;
mod free;
mod global;
mod mismatch;
#[cfg(has_sampler)]
mod profiled;
mod realloc;
mod slow_call;
mod trim;
