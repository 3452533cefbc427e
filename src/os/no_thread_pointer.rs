//! The functions of `thread_pointer.rs` for a target whose thread pointer cannot be read.

/// # Safety
/// None: nothing is read.
#[inline(always)]
pub(crate) unsafe fn value_if_key_is(_distance: isize, _key: usize) -> Option<usize> {
    None
}

pub(crate) fn fixed_distance_to(_address: usize) -> Option<isize> {
    None
}
