//! The functions of `fork.rs` for Windows, which has no `fork`.

pub(crate) fn generation() -> usize {
    1
}

pub(crate) fn lost_threads_since(_generation: usize) -> bool {
    false
}

pub(crate) fn is_under_way_here() -> bool {
    false
}

pub(crate) fn is_unfinished_child() -> bool {
    false
}

pub(crate) fn is_single_threaded() -> bool {
    false
}

pub(crate) fn undivided<T>(work: impl FnOnce() -> T) -> T {
    work()
}
