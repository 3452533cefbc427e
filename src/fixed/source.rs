//! Where a growing heap gets its memory, and the list of what it has been given.

use crate::heap::{Addition, Heap};
use crate::support::misuse::Misuse;
use core::alloc::Layout;
use core::iter;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// Gives a [`GrowingHeap`](crate::GrowingHeap) more memory, and takes it back.
///
/// Its methods run under the heap's lock, so it needs none of its own. They may run on any thread or interrupt that uses the
/// heap. If one panics while the heap serves a call, or uses the heap, the program aborts or deadlocks.
///
/// ```
/// use core::ptr::NonNull;
/// use snugalloc::{GrowingHeap, Source};
///
/// /// The pages of an array, from the first up, as a kernel would map them.
/// struct Pages(usize);
/// static mut MEMORY: [u64; 1 << 17] = [0; 1 << 17];
///
/// // SAFETY: there is one value, which gives each byte of the array once until it is released.
/// unsafe impl Source for Pages {
///     const JOINS: bool = true;
///
///     fn acquire(&mut self, len: usize) -> Option<NonNull<u8>> {
///         let start = (&raw mut MEMORY).cast::<u8>().wrapping_add(self.0);
///         self.0 = self.0.checked_add(len).filter(|&end| end <= 1 << 20)?;
///         NonNull::new(start)
///     }
///
///     unsafe fn release(&mut self, start: NonNull<u8>, len: usize) -> bool {
///         let is_last = start.addr().get() + len == (&raw mut MEMORY).addr() + self.0;
///         self.0 -= if is_last { len } else { 0 };
///         is_last
///     }
/// }
///
/// static HEAP: GrowingHeap<Pages> = GrowingHeap::new(Pages(0));
///
/// let block = HEAP.c_malloc(100_000)?;
/// // SAFETY: the block is live.
/// unsafe { HEAP.c_free(block.as_ptr()) };
/// assert_eq!(HEAP.trim(), 24 * 4096);
/// # Ok::<(), snugalloc::AllocError>(())
/// ```
///
/// # Safety
/// The bytes that [`acquire`](Self::acquire) gives are aligned to 8 and valid for reads and writes, and nothing else uses them
/// until they are released, even if the source is moved. If it [`JOINS`](Self::JOINS), all are parts of one object or mapping.
pub unsafe trait Source {
    /// Memory comes and goes in multiples of this many bytes. It is a multiple of 8, and at least 256.
    const PAGE: usize = 4096;

    /// Whether memory that starts where the last ended lengthens that region, so that a block can lie across the two, and whether
    /// any pages at a region's end can go back. Otherwise each piece stays a region, and goes back whole.
    const JOINS: bool = false;

    /// The size of heap for which the index is chosen, once. A far larger heap keeps more of its holes in trees, which is
    /// slower. The default takes 448 bytes.
    const EXPECTED_SIZE: usize = 512 << 10;

    /// Gives `len` bytes, a multiple of the page, or none. After a refusal the heap may ask for fewer.
    fn acquire(&mut self, len: usize) -> Option<NonNull<u8>>;

    /// Takes back `len` bytes at `start`, and tells whether it did. The heap keeps what it refuses. The default refuses all.
    ///
    /// # Safety
    /// The bytes are whole pages that this source gave, and unless it [`JOINS`](Self::JOINS), exactly one piece. If it takes
    /// them, they are not used again.
    unsafe fn release(&mut self, start: NonNull<u8>, len: usize) -> bool {
        _ = (start, len);
        false
    }
}

/// A heap grows by at least this share of itself, so that its regions are few, and a source is seldom asked.
const GROWTH_DIVISOR: usize = 4;
/// That share is no more than this, which is far below the longest segment.
const MOST_GROWTH: usize = 1 << 28;
/// The most that is asked for at once: what a segment and an object can have.
const LONGEST: usize = if usize::BITS > 32 { u32::MAX as usize - 4095 } else { isize::MAX as usize };

/// The front of each piece of memory that a source gave. The heap's region is the rest.
#[derive(Clone, Copy)]
#[repr(align(8))]
struct Record {
    older: Option<Grant>,
    len: usize,
}

/// A piece of memory from a source, with those that joined it. It is good until it is released.
#[derive(Clone, Copy)]
pub(super) struct Grant(NonNull<Record>);

impl Grant {
    fn record(self) -> Record {
        // SAFETY: a grant's front is its record.
        unsafe { self.0.read() }
    }

    fn set_record(self, record: Record) {
        // SAFETY: a grant's front is aligned, and is for its record alone.
        unsafe { self.0.write(record) }
    }

    fn region(self) -> Range<usize> {
        self.0.addr().get() + size_of::<Record>()..self.0.addr().get() + self.record().len
    }
}

fn pointer_to(address: usize) -> *mut u8 {
    ptr::with_exposed_provenance_mut(address)
}

/// A source, and what it has given to one heap. Each method needs that heap, settled.
pub(super) struct Supply<S: Source> {
    pub(super) source: S,
    newest: Option<Grant>,
}

// SAFETY: the grants are the heap's, and are tied to no thread.
unsafe impl<S: Source + Send> Send for Supply<S> {}

impl<S: Source> Supply<S> {
    /// What a piece needs beside a block and its padding.
    const OVERHEAD: usize = size_of::<Record>() + Addition::overhead_with_table_for(S::EXPECTED_SIZE);

    pub(super) const fn new(source: S) -> Self {
        const {
            assert!(
                S::PAGE >= 256 && S::PAGE.is_multiple_of(8),
                "a source's page is a multiple of 8, and at least 256"
            )
        };
        Supply { source, newest: None }
    }

    fn grants(&self) -> impl Iterator<Item = Grant> + use<S> {
        iter::successors(self.newest, |grant| grant.record().older)
    }

    fn acquire(&mut self, len: usize) -> Option<(NonNull<u8>, usize)> {
        let len = len.checked_next_multiple_of(S::PAGE).filter(|&len| len <= LONGEST)?;
        self.source.acquire(len).inspect(|start| _ = start.expose_provenance()).map(|start| (start, len))
    }

    /// Asks the source for enough to serve `layout`. Gives the bytes, for [`take_in`](Self::take_in).
    pub(super) fn ask(
        &mut self,
        heap: &Heap,
        layout: Layout,
    ) -> Result<Option<(NonNull<u8>, usize)>, Misuse> {
        // A layout leaves room for its alignment, so the sum does not overflow.
        let padded = layout.size() + layout.align();
        let alone = padded.saturating_add(Self::OVERHEAD);
        let share = ((heap.used_bytes() + heap.free_bytes()) / GROWTH_DIVISOR).min(MOST_GROWTH);
        let generous = (share > alone).then(|| self.acquire(share)).flatten();
        if let Some(bytes) = generous.or_else(|| self.acquire(alone)) {
            return Ok(Some(bytes));
        }
        // The source's last pages may still be enough, if they join the free end.
        let Some(end) = self.newest.filter(|_| S::JOINS && alone <= LONGEST).map(|grant| grant.region().end)
        else {
            return Ok(None);
        };
        let missing =
            padded.saturating_add(Heap::BLOCK_OVERHEAD).saturating_sub(heap.free_end_at(end)?).max(1);
        let Some((start, len)) = self.acquire(missing) else { return Ok(None) };
        // SAFETY: the source has just given these bytes.
        let is_returned = start.addr().get() != end && unsafe { self.source.release(start, len) };
        Ok((!is_returned).then_some((start, len)))
    }

    /// Gives the heap `len` bytes at `start`. Every region has the same table, so that rebuilds no index, unless
    /// joined bytes take a region past 4 GiB.
    ///
    /// # Safety
    /// The source has just given them.
    pub(super) unsafe fn take_in(
        &mut self,
        heap: &mut Heap,
        (start, len): (NonNull<u8>, usize),
    ) -> Result<(), Misuse> {
        // SAFETY: the caller guarantees that the bytes are the source's gift. If it joins, they belong to the region's object.
        unsafe {
            let joined = self.newest.filter(|grant| S::JOINS && grant.region().end == start.addr().get());
            if let Some(grant) = joined
                && heap.try_extend_region(start.as_ptr(), len)?.is_ok()
            {
                grant.set_record(Record { len: grant.record().len + len, ..grant.record() });
                return Ok(());
            }
            let grant = Grant(start.cast());
            grant.set_record(Record { older: self.newest.replace(grant), len });
            Self::add(heap, grant)
        }
    }

    /// A piece that is too small for a region stays unused.
    ///
    /// # Safety
    /// No region of the heap has the grant's bytes, and no block in them is in use.
    unsafe fn add(heap: &mut Heap, grant: Grant) -> Result<(), Misuse> {
        // SAFETY: the caller guarantees that the bytes are free to use, and they are the heap's until they are released.
        let addition = unsafe { Addition::new(pointer_to(grant.region().start), grant.region().len()) };
        addition.with_table_for(S::EXPECTED_SIZE).finish(heap).map(drop)
    }

    /// Gives back what it can of the grant that comes after `kept`, or of the newest. Adds the bytes to `given`, moves `kept` on
    /// if the grant stays, and tells whether there was one.
    pub(super) fn trim_next(
        &mut self,
        heap: &mut Heap,
        kept: &mut Option<Grant>,
        given: &mut usize,
    ) -> Result<bool, Misuse> {
        let Some(grant) = kept.map_or(self.newest, |kept| kept.record().older) else { return Ok(false) };
        let (Record { older, len }, end) = (grant.record(), grant.region().end);
        // SAFETY: the heap has let go of the bytes before the source is offered them, and gets them again if that refuses. They
        // are the whole grant, or whole pages at the end of one that was joined.
        unsafe {
            if heap.try_remove_region(grant.region())? {
                if self.source.release(grant.0.cast(), len) {
                    match kept {
                        Some(kept) => kept.set_record(Record { older, ..kept.record() }),
                        None => self.newest = older,
                    }
                    *given += len;
                    return Ok(true);
                }
                Self::add(heap, grant)?;
            } else if let spare @ 1.. = if S::JOINS { heap.free_end_at(end)? / S::PAGE * S::PAGE } else { 0 }
            {
                _ = heap.try_shrink_region(pointer_to(end), spare)?;
                if self.source.release(NonNull::new_unchecked(pointer_to(end - spare)), spare) {
                    grant.set_record(Record { older, len: len - spare });
                    *given += spare;
                } else {
                    heap.settle();
                    _ = heap.try_extend_region(pointer_to(end - spare), spare)?;
                }
            }
        }
        *kept = Some(grant);
        Ok(true)
    }

    /// Gives all of the memory to a new heap, which takes the place of the old.
    ///
    /// # Safety
    /// `heap` has no memory, and no block of the old one is used again.
    pub(super) unsafe fn refill(&mut self, heap: &mut Heap) -> Result<(), Misuse> {
        // The oldest comes first, and gets the table, because it is the one that is kept longest.
        let is_oldest = |grant: &Grant| grant.record().older.is_none();
        let mut grants =
            self.grants().filter(is_oldest).chain(self.grants().filter(|grant| !is_oldest(grant)));
        // SAFETY: the heap is new, and the caller guarantees that no block is in use.
        grants.try_for_each(|grant| unsafe { Self::add(heap, grant) })
    }
}

impl<S: Source> Drop for Supply<S> {
    fn drop(&mut self) {
        while let Some(grant) = self.newest {
            let Record { older, len } = grant.record();
            self.newest = older;
            // SAFETY: the bytes are one whole grant, and the heap is being dropped.
            unsafe { self.source.release(grant.0.cast(), len) };
        }
    }
}
