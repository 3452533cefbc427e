//! A growing array that takes its memory straight from the system, for use while an allocator is locked.

use super::mapping::{MapError, Mapping};
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

pub(crate) struct MappedVec<T> {
    mapping: Option<Mapping>,
    capacity: usize,
    /// This many items have been written.
    len: usize,
    items: PhantomData<T>,
}

impl<T> Default for MappedVec<T> {
    fn default() -> Self {
        MappedVec { mapping: None, capacity: 0, len: 0, items: PhantomData }
    }
}

impl<T: Copy> MappedVec<T> {
    fn start(&self) -> NonNull<T> {
        const { assert!(size_of::<T>() > 0 && align_of::<T>() <= 4096) };
        self.mapping.as_ref().map_or(NonNull::dangling(), |mapping| mapping.start().cast())
    }

    pub(crate) fn push(&mut self, item: T) -> Result<(), MapError> {
        if self.len == self.capacity {
            let capacity = self.capacity.saturating_mul(2).max(4096);
            let larger = Mapping::new(capacity.saturating_mul(size_of::<T>()))?;
            // SAFETY: the new mapping is aligned, and has room for more than the items.
            unsafe { larger.start().cast().copy_from_nonoverlapping(self.start(), self.len) };
            (self.mapping, self.capacity) = (Some(larger), capacity);
        }
        // SAFETY: the length is below the capacity.
        unsafe { self.start().add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    pub(crate) fn collect(items: impl IntoIterator<Item = T>) -> Result<Self, MapError> {
        let mut array = Self::default();
        items.into_iter().try_for_each(|item| array.push(item))?;
        Ok(array)
    }
}

impl<T: Copy> Deref for MappedVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: that many items have been written, and the array is borrowed.
        unsafe { slice::from_raw_parts(self.start().as_ptr(), self.len) }
    }
}

impl<T: Copy> DerefMut for MappedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start().as_ptr(), self.len) }
    }
}
