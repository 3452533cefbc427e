//! Allocating, freeing and reallocating. The file for each has its fast path, which uses the thread's cache alone, and
//! then its slow path. It owns no memory, and touches `life`, `thread`, `instance`, `cache`, `backend`, `profile`, `guarded` and
//! `common`. In `chunks`, `arena` and `small` it mainly reads a block's tag, header or slab record.
//!
//! The `*_on` methods are for the C library too, which keeps its own `Local`. They are not public API. In each, and in
//! their `*_gated` and `*_profiled` forms, `local` must be this thread's and stay where it is until the thread ends,
//! and blocks must meet the conditions of `GlobalAlloc`.

mod allocate;
pub(super) mod bound;
mod checked;
mod compact;
mod counted;
mod emergency;
mod free;
mod global;
#[cfg(has_guard)]
mod guarded;
mod hit;
mod mismatch;
#[cfg(has_sampler)]
mod profiled;
mod realloc;
mod slow_call;
mod trim;
mod watched;
