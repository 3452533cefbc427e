//! A heap in chunks of another allocator, which its users own between them.

use super::growing::GrowingHeap;
use super::shared::Locked;
use super::source::Source;
use super::state::State;
use crate::heap::AllocError;
use crate::lock::{Lock, Spin};
use core::alloc::{GlobalAlloc, Layout};
use core::error::Error;
use core::fmt;
use core::ptr::NonNull;
#[cfg(target_has_atomic = "ptr")]
use core::sync::atomic::{
    AtomicUsize,
    Ordering::{AcqRel, Acquire},
};

#[derive(Clone, Copy)]
struct Parent<'parent>(&'parent (dyn GlobalAlloc + Sync));

/// The alignment that a source must give.
const CHUNK_ALIGN: usize = 8;

// SAFETY: each chunk is a block of the parent, at that alignment, until it is freed with the same layout.
unsafe impl Source for Parent<'_> {
    // A device's arena starts with 1 KiB, of which the index takes 120 bytes.
    const PAGE: usize = if cfg!(has_os) { 4096 } else { 1024 };
    const EXPECTED_SIZE: usize = if cfg!(has_os) { 512 << 10 } else { 8 << 10 };

    fn acquire(&mut self, len: usize) -> Option<NonNull<u8>> {
        // SAFETY: the length is whole pages, and not zero.
        NonNull::new(unsafe { self.0.alloc(Layout::from_size_align(len, CHUNK_ALIGN).ok()?) })
    }

    unsafe fn release(&mut self, start: NonNull<u8>, len: usize) -> bool {
        // SAFETY: the caller guarantees that these are one chunk, which was allocated with this layout.
        unsafe { self.0.dealloc(start.as_ptr(), Layout::from_size_align_unchecked(len, CHUNK_ALIGN)) };
        true
    }
}

/// What an arena's handles share. It lies in a block of the parent.
struct Inner<'parent, L> {
    heap: GrowingHeap<Parent<'parent>, L>,
    parent: Parent<'parent>,
    handles: Handles<L>,
}

/// How many handles an arena has.
#[cfg(target_has_atomic = "ptr")]
struct Handles<L>(AtomicUsize, core::marker::PhantomData<L>);

/// Where there is no atomic addition, it is behind a lock. `Spin` is no `Lock` there, so the arena's type cannot ask for one, and
/// the function that takes the lock is kept here for the drop.
#[cfg(not(target_has_atomic = "ptr"))]
struct Handles<L>(super::shared::Shared<L, usize>, fn(&Self, isize) -> usize);

/// A count that has come to its greatest value stays there.
fn changed(count: usize, change: isize) -> usize {
    if count == usize::MAX { count } else { count.wrapping_add_signed(change) }
}

impl<L> Handles<L> {
    fn one() -> Self
    where
        L: Lock,
    {
        cfg_select! {
            target_has_atomic = "ptr" => Handles(AtomicUsize::new(1), core::marker::PhantomData),
            _ => Handles(super::shared::Shared::new(1), |handles, change| {
                handles.0.with(|count| core::mem::replace(count, changed(*count, change)))
            }),
        }
    }

    /// Adds `change`, and gives the count before.
    fn add(&self, change: isize) -> usize {
        cfg_select! {
            // Release and acquire order each handle's use of the arena before whatever the last one does with it.
            target_has_atomic = "ptr" => self.0.update(AcqRel, Acquire, |count| changed(count, change)),
            _ => self.1(self, change),
        }
    }
}

/// A heap that grows in chunks from another allocator. Unlike in a bump arena, a freed block is used again.
///
/// A clone is another handle to the same arena, so a struct can own both it and the collections that live in it. Dropping the
/// last handle gives all chunks back. With the feature `allocator-api2` it is an allocator for collections.
///
/// ```
/// # #[cfg(feature = "allocator-api2")] {
/// use allocator_api2::vec::Vec;
/// use snugalloc::Arena;
///
/// struct Parser {
///     tokens: Vec<u32, Arena<'static>>,
///     errors: Vec<u32, Arena<'static>>,
/// }
///
/// let mut arena = Arena::new()?;
/// let mut parser = Parser { tokens: Vec::new_in(arena.clone()), errors: Vec::new_in(arena.clone()) };
/// parser.tokens.extend(0..100_000);
/// assert!(arena.reset().is_err() && parser.errors.is_empty());
/// drop(parser);
/// arena.reset()?;
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Arena<'parent, L = Spin> {
    inner: NonNull<Inner<'parent, L>>,
}

// SAFETY: the handles share a value that is `Sync`, and the last one drops it, on any thread.
unsafe impl<L: Lock + Send + Sync> Send for Arena<'_, L> {}
// SAFETY: as for `Send`, since a reference can be cloned.
unsafe impl<L: Lock + Send + Sync> Sync for Arena<'_, L> {}

#[cfg(feature = "std")]
impl Arena<'static> {
    /// An arena whose chunks are from the global allocator.
    ///
    /// # Errors
    /// That has no room for the arena's own record.
    pub fn new() -> Result<Self, AllocError> {
        struct Global;

        // SAFETY: each call goes to the global allocator as it came.
        unsafe impl GlobalAlloc for Global {
            unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                // SAFETY: the caller guarantees that the size is not zero.
                unsafe { std::alloc::alloc(layout) }
            }

            unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
                // SAFETY: the caller guarantees that the block is live and has this layout.
                unsafe { std::alloc::dealloc(block, layout) }
            }
        }

        Self::new_in(&Global)
    }
}

impl<'parent, L> Arena<'parent, L> {
    fn inner(&self) -> &Inner<'parent, L> {
        // SAFETY: the record lives as long as any handle, and is borrowed exclusively only through the only one.
        unsafe { self.inner.as_ref() }
    }
}

impl<'parent, L: Lock> Arena<'parent, L> {
    /// An arena whose chunks are from `parent`, which is called under the arena's lock. Name the type, as in
    /// `let arena: Arena = Arena::new_in(&HEAP)?`, or `Arena<CriticalSection>` where an interrupt handler uses it.
    ///
    /// # Errors
    /// The parent has no room for the arena's own record.
    pub fn new_in(parent: &'parent (dyn GlobalAlloc + Sync)) -> Result<Self, AllocError> {
        // SAFETY: the record's size is not zero.
        let inner = NonNull::new(unsafe { parent.alloc(Layout::new::<Inner<'parent, L>>()) })
            .ok_or(AllocError)?
            .cast();
        let parent = Parent(parent);
        // SAFETY: the block is new, and was made for the record.
        unsafe { inner.write(Inner { heap: GrowingHeap::new(parent), parent, handles: Handles::one() }) };
        Ok(Arena { inner })
    }

    /// Gives the chunks that have no block back to the parent, but for the first. Tells how many bytes those were.
    pub fn trim(&self) -> usize {
        self.inner().heap.trim()
    }

    /// Frees every block at once, even those that were leaked, and keeps the chunks.
    ///
    /// # Errors
    /// There is another handle, so some collection may still have blocks. Nothing has changed.
    pub fn reset(&mut self) -> Result<(), ResetError> {
        match self.inner().handles.add(0) {
            // SAFETY: this is the only handle, and is borrowed exclusively.
            1 => unsafe { self.inner.as_mut() }.heap.reset(),
            handles => return Err(ResetError { other_handles: handles - 1 }),
        }
        Ok(())
    }
}

impl<L: Lock> Clone for Arena<'_, L> {
    fn clone(&self) -> Self {
        self.inner().handles.add(1);
        Arena { inner: self.inner }
    }
}

impl<L> Drop for Arena<'_, L> {
    fn drop(&mut self) {
        if self.inner().handles.add(-1) == 1 {
            let Parent(parent) = self.inner().parent;
            // SAFETY: no other handle is left, and the record is a block of the parent with this layout.
            unsafe {
                self.inner.drop_in_place();
                parent.dealloc(self.inner.as_ptr().cast(), Layout::new::<Inner<'_, L>>());
            }
        }
    }
}

impl<L: Lock> Locked for Arena<'_, L> {
    const GROWS: bool = true;

    #[inline(always)]
    fn with_state<T>(&self, has_block: bool, work: impl FnOnce(&mut State) -> T) -> T {
        self.inner().heap.with_state(has_block, work)
    }

    #[inline(always)]
    fn add_memory(&self, layout: Layout) -> bool {
        self.inner().heap.add_memory(layout)
    }
}

locked_heap!([L: Lock] "Arena" Arena<'_, L>);

/// Why an [`Arena`] was not reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct ResetError {
    /// How many handles it has beside the caller's.
    pub other_handles: usize,
}

impl fmt::Display for ResetError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the arena is not the caller's alone: its other handles number {}", self.other_handles)
    }
}

impl Error for ResetError {}
