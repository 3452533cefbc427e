//! Compaction for the standard library's owners of a block, with no `unsafe` for their users.

use super::thread::with_local;
use core::alloc::Layout;
use core::hint::black_box;
use core::mem::ManuallyDrop;
use core::ptr;
use std::boxed::Box;
use std::string::String;
use std::vec::Vec;

mod sealed {
    pub trait Sealed {}
}

/// An owner of a block that [`SnugAlloc::compact`](crate::SnugAlloc::compact) can move, when that is the global allocator.
///
/// To any other global allocator, and to any wrapper around ours, it is a reallocation to the same size.
///
/// ```
/// use snugalloc::{Compact, SnugAlloc};
///
/// #[global_allocator]
/// static ALLOCATOR: SnugAlloc = SnugAlloc::new();
///
/// fn main() {
///     let mut rows: Vec<String> = (0..100_000).map(|number| format!("{number:200}")).collect();
///     rows.retain(|row| row.ends_with('7'));
///     let before = ALLOCATOR.metrics().held_bytes;
///     for _pass in 0..2 {
///         rows.iter_mut().for_each(|row| _ = row.compact());
///     }
///     ALLOCATOR.trim();
///     assert!(ALLOCATOR.metrics().held_bytes < before / 3);
/// }
/// ```
pub trait Compact: sealed::Sealed {
    /// Moves the value's own block if that helps to free pages, and tells whether it did. The contents and the capacity stay as
    /// they are, and so do any blocks that the contents own.
    fn compact(&mut self) -> bool;
}

/// Where the block is from now on, if it has moved.
///
/// The request goes through the global allocator, and a flag tells ours what is meant. So the allocator gets the very block
/// that it gave out, whatever stands between, and the block's owner need not know which allocator that is.
///
/// # Safety
/// `block` is from the global allocator with this `layout`, unless that has no bytes. Only the result is used, if there is one.
unsafe fn compact<T>(block: *mut T, layout: Layout) -> Option<*mut T> {
    (layout.size() > 0).then_some(())?;
    let moved = with_local(|local| {
        local.is_compacting.set(true);
        // SAFETY: the caller guarantees that the block is the global allocator's, and has this layout. The compiler must not
        // see that the size is the same.
        let moved = unsafe { std::alloc::realloc(block.cast(), layout, black_box(layout.size())) };
        local.is_compacting.set(false);
        moved
    });
    // A block that has been reallocated is reached through the new pointer, even at the same address.
    (!moved.is_null()).then_some(moved.cast())
}

/// Replaces the `owner` by the one that `change` makes of it, and gives what else that tells.
///
/// # Safety
/// `change` does not unwind.
unsafe fn replace<T>(owner: &mut T, change: impl FnOnce(T) -> (T, bool)) -> bool {
    // SAFETY: the caller guarantees that the place is filled again before anybody can see it.
    unsafe {
        let (new, has_moved) = change(ptr::read(owner));
        ptr::write(owner, new);
        has_moved
    }
}

impl<T> sealed::Sealed for Vec<T> {}
impl<T> Compact for Vec<T> {
    fn compact(&mut self) -> bool {
        let Ok(layout) = Layout::array::<T>(self.capacity()) else { return false };
        // SAFETY: a vector's block is the global allocator's, with this layout, and a global allocator does not unwind. The new
        // block has the same layout and contents.
        unsafe {
            replace(self, |vector| {
                let mut vector = ManuallyDrop::new(vector);
                let (old, len, capacity) = (vector.as_mut_ptr(), vector.len(), vector.capacity());
                let new = compact(old, layout).unwrap_or(old);
                (Vec::from_raw_parts(new, len, capacity), new != old)
            })
        }
    }
}

impl sealed::Sealed for String {}
impl Compact for String {
    fn compact(&mut self) -> bool {
        // SAFETY: the bytes stay as they are.
        unsafe { self.as_mut_vec() }.compact()
    }
}

/// Implements it for a box, given how its pointer is made again from a block's `$address` and the `$old` pointer.
macro_rules! for_box {
    ([$($generics:tt)*] $contents:ty, |$address:ident, $old:ident| $pointer:expr) => {
        impl<$($generics)*> sealed::Sealed for Box<$contents> {}
        impl<$($generics)*> Compact for Box<$contents> {
            fn compact(&mut self) -> bool {
                let layout = Layout::for_value::<$contents>(self);
                // SAFETY: a box's block is the global allocator's, with this layout, and a global allocator does not unwind. The
                // new block has the same layout and contents.
                unsafe {
                    replace(self, |owner| {
                        let $old = Box::into_raw(owner);
                        let new = compact($old.cast::<u8>(), layout).map_or($old, |$address| $pointer);
                        (Box::from_raw(new), !ptr::addr_eq(new, $old))
                    })
                }
            }
        }
    };
}

for_box!([T] T, |address, old| address.cast());
for_box!([T][T], |address, old| ptr::slice_from_raw_parts_mut(address.cast(), old.len()));
for_box!([] str, |address, old| ptr::slice_from_raw_parts_mut(address, (old as *mut [u8]).len()) as *mut str);
