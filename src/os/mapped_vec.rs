//! A growing array that takes its memory straight from the system, for use while an allocator is locked.

use super::mapping::MapError;
use super::memory;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut, Range};
use core::ptr::{self, NonNull};
use core::slice;

/// A mapping, or nothing.
#[derive(Default)]
struct Pages(Range<usize>);

impl Pages {
    /// Moves the contents to a mapping of twice the length.
    #[cold]
    fn double(&mut self) -> Result<(), MapError> {
        let len = self.0.len().saturating_mul(2).max(64 << 10);
        let larger = isize::try_from(len).ok().and_then(|_| memory::map_metadata(len));
        let larger = Pages(larger.ok_or_else(|| MapError::no_memory(len))?);
        // SAFETY: the new mapping is the longer one.
        unsafe { larger.start::<u8>().copy_from_nonoverlapping(self.start(), self.0.len()) };
        *self = larger;
        Ok(())
    }

    fn start<T>(&self) -> NonNull<T> {
        const { assert!(size_of::<T>() > 0 && size_of::<T>() <= 4096) };
        NonNull::new(ptr::with_exposed_provenance_mut(self.0.start)).unwrap_or(NonNull::dangling())
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            // SAFETY: the mapping is ours, and nothing borrows it.
            unsafe { memory::unmap(self.0.clone()) };
        }
    }
}

pub(crate) struct MappedVec<T> {
    pages: Pages,
    /// This many items have been written.
    len: usize,
    items: PhantomData<T>,
}

impl<T> Default for MappedVec<T> {
    fn default() -> Self {
        MappedVec { pages: Pages::default(), len: 0, items: PhantomData }
    }
}

impl<T: Copy> MappedVec<T> {
    fn start(&self) -> NonNull<T> {
        self.pages.start()
    }

    pub(crate) fn push(&mut self, item: T) -> Result<(), MapError> {
        if self.len == self.pages.0.len() / size_of::<T>() {
            self.pages.double()?;
        }
        // SAFETY: the mapping has room for one more.
        unsafe { self.start().add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub(crate) fn collect(items: impl IntoIterator<Item = T>) -> Result<Self, MapError> {
        let mut array = Self::default();
        items.into_iter().try_for_each(|item| array.push(item))?;
        Ok(array)
    }
}

impl<T: Copy + Ord> MappedVec<T> {
    /// A heapsort. The slice's own sort that allocates nothing has ten times the code.
    pub(crate) fn sort(&mut self) {
        let sink = |heap: &mut [T], mut parent: usize| {
            while let Some(child) =
                (2 * parent + 1..heap.len().min(2 * parent + 3)).max_by_key(|&child| heap[child])
                && heap[parent] < heap[child]
            {
                heap.swap(parent, child);
                parent = child;
            }
        };
        (0..self.len / 2).rev().for_each(|parent| sink(self, parent));
        for last in (1..self.len).rev() {
            self.swap(0, last);
            sink(&mut self[..last], 0);
        }
    }
}

#[cfg(has_guard)]
impl<T: Copy> MappedVec<T> {
    /// `len` copies of `item`.
    pub(crate) fn filled(len: usize, item: T) -> Option<Self> {
        let pages = Pages(memory::map_metadata(len.checked_mul(size_of::<T>())?)?);
        let mut array = MappedVec { pages, len: 0, items: PhantomData };
        (0..len).try_for_each(|_| array.push(item)).ok().map(|()| array)
    }

    pub(crate) fn mapping(&self) -> Range<usize> {
        self.pages.0.clone()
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
        // SAFETY: that many items have been written, and the array is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start().as_ptr(), self.len) }
    }
}
