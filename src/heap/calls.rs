//! Each call of a fixed heap, as a sequence of short holds of its lock. Bytes are copied between the holds.
//!
//! A heap with no lock takes the same steps, so all heaps place their blocks alike.

use super::Heap;
use super::access::Access;
use super::block::{self, GRANULE, HEADER, Used};
use super::error::AllocError;
use super::failures::COUNTS_FAILURES;
use super::index::aligned::HOLES_IN_A_STEP;
use super::index::fit::Fit;
use super::index::pending::SHARES_SEARCH;
use super::ops::{LastResort, Scan};
use crate::support::misuse::or_abort;
use core::alloc::Layout;
use core::hint::assert_unchecked;
use core::ptr::NonNull;

type Placed = Option<NonNull<u8>>;

/// How many holes a heap that can grow tries for an aligned request, before it asks for more memory. A few rounds fit,
/// which find the holes that were freed lately.
const HOLES_BEFORE_GROWING: usize = 256;

/// A way to choose a free block. Best fit is a type of its own, so that it links none of the others.
pub(crate) trait Policy: Copy {
    fn allocate(self, heap: &impl Access, layout: Layout) -> Placed;

    /// Tries what [`allocate`](Self::allocate) leaves out. Unless it `is_patient`, it soon gives up.
    fn try_harder(self, heap: &impl Access, layout: Layout, is_patient: bool) -> Placed;
}

#[derive(Clone, Copy)]
pub(crate) struct BestFit;

impl Policy for BestFit {
    #[inline(always)]
    fn allocate(self, heap: &impl Access, layout: Layout) -> Placed {
        // SAFETY: no used block changes.
        unsafe {
            heap.serve(
                None,
                #[inline(always)]
                move |heap| heap.try_allocate(layout),
            )
        }
    }

    #[inline(always)]
    fn try_harder(self, heap: &impl Access, layout: Layout, is_patient: bool) -> Placed {
        if layout.align() > GRANULE { try_the_holes(heap, layout, is_patient) } else { None }
    }
}

#[cold]
#[inline(never)]
fn try_the_holes<A: Access>(heap: &A, layout: Layout, is_patient: bool) -> Placed {
    let (mut search, mut holes) = (LastResort::new(layout), 0);
    // A heap that grows has the second loop anyway, and uses it for both unless its searches are shared.
    if !A::GROWS || (is_patient && SHARES_SEARCH) {
        heap.search(&mut search);
    } else {
        heap.serve_in_steps(|heap| {
            holes += usize::from(!is_patient) * HOLES_IN_A_STEP;
            search.step(heap, is_patient) || (holes >= HOLES_BEFORE_GROWING && !search.has_found())
        });
    }
    or_abort(search.served())
}

impl Policy for Fit {
    fn allocate(self, heap: &impl Access, layout: Layout) -> Placed {
        if self == Fit::Best {
            return BestFit.allocate(heap, layout);
        }
        let mut scan = Scan::new(layout, self);
        heap.serve_in_steps(|heap| scan.step(heap));
        or_abort(scan.served)
    }

    fn try_harder(self, heap: &impl Access, layout: Layout, is_patient: bool) -> Placed {
        if self == Fit::Best { BestFit.try_harder(heap, layout, is_patient) } else { None }
    }
}

/// Fails a request for `size` bytes.
#[inline(always)]
pub(crate) fn refuse(heap: &impl Access, size: usize) -> AllocError {
    if COUNTS_FAILURES {
        let count = |heap: &mut Heap| {
            heap.failures.add(size);
            Ok(())
        };
        // SAFETY: no block changes.
        unsafe { heap.serve(None, count) };
    }
    AllocError
}

/// What a request that is no resize gives [`find_room`] as `nearby`.
const NOT_NEARBY: Option<&dyn Fn() -> Placed> = None;

/// Allocates, and grows the heap if it must. A resize gives `nearby`, which is tried again whenever the heap has grown.
#[cfg_attr(favours_size, inline(never))]
#[cfg_attr(not(favours_size), inline(always))]
fn find_room<A: Access>(
    heap: &A,
    layout: Layout,
    policy: impl Policy,
    nearby: Option<impl Fn() -> Placed>,
) -> Placed {
    loop {
        let briefly = || if A::GROWS { policy.try_harder(heap, layout, false) } else { None };
        if let Some(block) = policy.allocate(heap, layout).or_else(briefly) {
            return Some(block);
        }
        if !heap.grow(layout) {
            return policy.try_harder(heap, layout, true);
        }
        if let Some(block) = nearby.as_ref().and_then(|nearby| nearby()) {
            return Some(block);
        }
    }
}

#[inline(always)]
pub(crate) fn allocate(
    heap: &impl Access,
    layout: Layout,
    policy: impl Policy,
) -> Result<NonNull<u8>, AllocError> {
    /// A function of its own, so that other requests save no registers for it.
    ///
    /// # Safety
    /// The alignment is above the granule.
    #[inline(never)]
    unsafe fn aligned(heap: &impl Access, layout: Layout, policy: impl Policy) -> Placed {
        // SAFETY: the caller guarantees it.
        unsafe { assert_unchecked(layout.align() > GRANULE) };
        find_room(heap, layout, policy, NOT_NEARBY)
    }
    let block = if !cfg!(favours_size) && layout.align() > GRANULE {
        // SAFETY: the alignment is above the granule.
        unsafe { aligned(heap, layout, policy) }
    } else {
        find_room(heap, layout, policy, NOT_NEARBY)
    };
    block.ok_or_else(|| refuse(heap, layout.size()))
}

/// Frees `block`. `align` is only a hint.
///
/// # Safety
/// `block` is a live block of `heap`, and `claimed`, if given, is the size of its layout.
#[cfg_attr(favours_size, inline(never))]
#[cfg_attr(not(favours_size), inline(always))]
pub(crate) unsafe fn free(heap: &impl Access, block: NonNull<u8>, claimed: impl Claim, align: usize) {
    // SAFETY: the caller guarantees that `block` is a live block of this heap, and that `claimed` is its size.
    unsafe {
        heap.serve(
            Some(block),
            #[inline(always)]
            move |heap| heap.try_free(block, claimed.into(), align),
        )
    }
}

/// The size that a caller gives for its block: a `usize`, or `None` from C.
pub(crate) trait Claim: Copy + Into<Option<usize>> {}
impl Claim for usize {}
impl Claim for Option<usize> {}

/// # Safety
/// As for [`free`].
#[cfg_attr(favours_size, inline(never))]
#[cfg_attr(not(favours_size), inline(always))]
unsafe fn resize_nearby(
    heap: &impl Access,
    block: NonNull<u8>,
    claimed: impl Claim,
    layout: Layout,
) -> (Placed, usize) {
    // SAFETY: the caller guarantees that `block` is a live block of this heap, and that `claimed` is its size.
    unsafe {
        heap.serve(
            Some(block),
            #[inline(always)]
            move |heap| heap.try_resize(block, claimed.into(), layout),
        )
    }
}

/// Gives `block` `size` bytes, in its neighbourhood or wherever `policy` says.
///
/// # Safety
/// As for [`free`]; `align` is a power of two.
#[inline(always)]
pub(crate) unsafe fn resize<A: Access>(
    heap: &A,
    (block, claimed): (NonNull<u8>, impl Claim),
    (size, align): (usize, usize),
    policy: impl Policy,
) -> Result<NonNull<u8>, AllocError> {
    // SAFETY: the caller guarantees that `align` is a power of two.
    unsafe { assert_unchecked(align.is_power_of_two()) };
    let Ok(layout) = Layout::from_size_align(size, align) else { return Err(refuse(heap, size)) };
    // SAFETY: the caller guarantees that `block` is live and has this size. An attempt that fails changes nothing.
    let attempt = || unsafe { resize_nearby(heap, block, claimed, layout) };
    let (nearby, old_size) = attempt();
    let new = match nearby {
        Some(new) => new,
        None if A::GROWS => {
            let nearby = || attempt().0;
            // A build for size shares one copy with `allocate`.
            let found = match cfg!(favours_size) {
                true => find_room(heap, layout, policy, Some(&nearby as &dyn Fn() -> Placed)),
                false => find_room(heap, layout, policy, Some(nearby)),
            };
            found.ok_or_else(|| refuse(heap, size))?
        }
        None => allocate(heap, layout, policy)?,
    };
    // SAFETY: a block that leaves its place grows, and `new` was made for it.
    unsafe { finish_move(heap, (block, claimed.into().unwrap_or(old_size)), new, layout) };
    Ok(new)
}

/// # Safety
/// `block` is a live block of `heap`, and `layout` is its layout.
pub(crate) unsafe fn slide(heap: &impl Access, block: NonNull<u8>, layout: Layout) -> NonNull<u8> {
    // SAFETY: the caller guarantees that `block` is live and has this layout, and `new` is made for it.
    unsafe {
        let new = heap.serve(Some(block), move |heap| heap.try_slide(block, layout));
        finish_move(heap, (block, layout.size()), new, layout);
        new
    }
}

/// Copies the bytes of a block that moves, with no lock held, and gives up what is left of its old place.
///
/// # Safety
/// `old` was a live block of `heap` with `old_size` bytes. `new` is for `layout`, which is no smaller unless the block stays.
/// It is a second block, or has taken in the old one as [`Heap::try_resize`] does.
#[inline(always)]
unsafe fn finish_move(
    heap: &impl Access,
    (old, old_size): (NonNull<u8>, usize),
    new: NonNull<u8>,
    layout: Layout,
) {
    let distance = old.addr().get().wrapping_sub(new.addr().get());
    if distance == 0 {
        return;
    }
    // SAFETY: both places are the caller's until it gives one up, and the new one lies below the old or apart from it. A
    // block that took in the old one was made for the greater of the two sizes compared here.
    unsafe {
        Used::at(old.addr().get() - HEADER, block::size_for(old_size)).copy_to(new.addr().get(), old_size);
        if distance >= block::size_for(layout.size()) {
            free(heap, old, old_size, layout.align());
        } else if old_size + distance > layout.size() {
            shorten(heap, new, old_size + distance, layout);
        }
    }
}

/// A function of its own, so that the rare case adds no second copy of the resizing to its caller.
///
/// # Safety
/// `block` is a live block of `heap` for `size` bytes, which is more than `layout` has.
#[cfg_attr(favours_size, inline(always))]
#[cfg_attr(not(favours_size), inline(never))]
unsafe fn shorten(heap: &impl Access, block: NonNull<u8>, size: usize, layout: Layout) {
    // SAFETY: the caller guarantees that the block is live and has this size. One that shrinks stays where it is.
    unsafe { resize_nearby(heap, block, size, layout) };
}
