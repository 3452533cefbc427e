//! Reallocating. The first step that applies ends the call:
//!
//! 1. A block that keeps its size class stays as it is.
//! 2. One that leaves a size class, or gets one, moves: the size given to `dealloc` will say which class it is in.
//! 3. Any other stays as it is if it fits snugly,
//! 4. or else is resized without a copy, which a hardened build never tries,
//! 5. or else moves. In these two steps a block that grows by little gets an eighth more, so that all the copying
//!    stays linear.
//! 6. With no memory for any of that, a block that shrinks stays, and only one that grows fails.

use super::allocate::pointer;
use super::slow_call::{LiveBlock, SlowCall};
use crate::hosted::SnugAlloc;
use crate::hosted::backend::router::{Attempt, BlockKind, MAX_RUN};
use crate::hosted::common::grant::Grant;
use crate::hosted::common::hardened::{MAX_UNUSED_BYTES, RESIZES_IN_PLACE};
use crate::hosted::common::size_class::Class;
use crate::hosted::thread::local::Local;
use crate::support::hardened::{CANARY_ROOM, Room};
use core::ptr;

/// What a block is to become.
#[derive(Clone, Copy)]
struct Request {
    /// The size of the block's layout, if it is known.
    old: Option<usize>,
    /// It is not zero.
    size: usize,
    align: usize,
}

impl Request {
    fn class(self) -> Option<Class> {
        Class::cached(self.size, self.align)
    }
}

/// Where a block has found room.
enum Found {
    /// At this address, contents and all.
    Resized(usize),
    New(Grant),
}

#[doc(hidden)]
impl SnugAlloc {
    /// The fast path, for a block that goes through the caches. `old` is the size of its layout, if that is known.
    /// `size` is not zero.
    #[inline(always)]
    pub unsafe fn reallocate_on(
        &self,
        local: &Local,
        block: *mut u8,
        old: Option<usize>,
        size: usize,
        align: usize,
    ) -> *mut u8 {
        let address = block.addr();
        // SAFETY: the caller's promise. Each block holds the bytes that are copied.
        unsafe {
            let from = old.map_or_else(|| self.class_at(address), |old| Class::cached(old, align));
            let Some(from) = from else { return self.reallocate_uncached(address, old, size, align, local) };
            if Class::cached(size, align) == Some(from) {
                return pointer(Some(address));
            }
            let moved = self.allocate_on(local, size, align);
            if moved.is_null() {
                return self.reallocate_without_memory(address, old, size, align, local);
            }
            copy(address, moved.addr(), old.unwrap_or_else(|| from.size()).min(size));
            self.release(local, address, from);
            moved
        }
    }
}

impl SnugAlloc {
    /// The slow path, for a block that goes through no cache.
    ///
    /// # Safety
    /// The block is live and the caller's, who on success uses only the result. `old`, if it is given, is the size of
    /// its layout, and `size` is not zero.
    #[cold]
    #[inline(never)]
    unsafe fn reallocate_uncached(
        &self,
        address: usize,
        old: Option<usize>,
        size: usize,
        align: usize,
        local: &Local,
    ) -> *mut u8 {
        let request = Request { old, size, align };
        // SAFETY: the caller's promise.
        unsafe {
            match self.with_block(local, address, old, |call| self.reallocate_slowly(call, address, request))
            {
                Some(outcome) => pointer(outcome),
                None => pointer(self.move_to_stray(address, request)),
            }
        }
    }

    /// Steps 2 to 6.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    unsafe fn reallocate_slowly(&self, call: SlowCall, address: usize, request: Request) -> Option<usize> {
        let block = call.identify(address, request.old);
        // SAFETY: the caller's promise.
        unsafe {
            let reallocated = match request.class() {
                Some(class) => call.move_to_class(block, class, request.size),
                None if block.fits_snugly(request.size) => Some(block.keep_for(request.size)),
                None => call.resize_or_move(block, request),
            };
            reallocated.or_else(|| self.shrink_anyway(call, block, request))
        }
    }

    /// Step 6, for the fast path.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    #[cold]
    #[inline(never)]
    unsafe fn reallocate_without_memory(
        &self,
        address: usize,
        old: Option<usize>,
        size: usize,
        align: usize,
        local: &Local,
    ) -> *mut u8 {
        let request = Request { old, size, align };
        // SAFETY: the caller's promise.
        let shrink =
            |call: SlowCall| unsafe { self.shrink_anyway(call, call.identify(address, old), request) };
        pointer(self.with_block(local, address, old, shrink).flatten())
    }

    /// Step 6. The block gives up the pages that it no longer needs, and may be left misfiled.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    unsafe fn shrink_anyway(&self, call: SlowCall, block: LiveBlock, request: Request) -> Option<usize> {
        let Request { old, size, align } = request;
        if size > block.size {
            return None;
        }
        let misleads =
            |size: usize| Class::cached(size, align).is_some_and(|class| Some(class) != block.kind.class());
        let (was_misfiled, would_be_misfiled) = (old.is_some_and(misleads), old.is_some() && misleads(size));
        // SAFETY: the caller's promise. The block only shrinks, so it stays where it is.
        unsafe {
            let resized = call.instance.backend.resize(block.address, block.kind, size + CANARY_ROOM, 1);
            let shrunk = LiveBlock { kind: resized.map_or(block.kind, |(_, kind)| kind), size, ..block };
            shrunk.keep_for(size);
            // The pages that it just gave up may be all that was missing.
            let has_freed_pages = shrunk.kind.capacity() < block.kind.capacity();
            if has_freed_pages
                && let Some(class) = request.class()
                && let Some(moved) = call.move_to_class(shrunk, class, size)
            {
                self.count_misfiled(call, was_misfiled, false);
                return Some(moved);
            }
        }
        self.count_misfiled(call, was_misfiled, would_be_misfiled);
        Some(block.address)
    }

    /// For an allocator that is closed or busy on this very thread. The old block is never freed.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    unsafe fn move_to_stray(&self, address: usize, request: Request) -> Option<usize> {
        let len = request.old?.min(request.size);
        let moved = self.allocate_stray(request.size, request.align)?;
        // SAFETY: the caller's promise. Each block holds the bytes that are copied.
        unsafe { copy(address, moved, len) };
        Some(moved)
    }
}

impl SlowCall {
    /// Step 2.
    ///
    /// # Safety
    /// The block is the caller's, who on success uses only the result. `class` holds `size` bytes.
    unsafe fn move_to_class(self, block: LiveBlock, class: Class, size: usize) -> Option<usize> {
        let moved = self.allocate_small(class)?;
        // SAFETY: the caller's promise.
        unsafe { self.finish_move(block, moved, size) };
        Some(moved)
    }

    /// Steps 4 and 5.
    ///
    /// # Safety
    /// The block is the caller's, who on success uses only the result.
    unsafe fn resize_or_move(self, block: LiveBlock, request: Request) -> Option<usize> {
        // SAFETY: the caller's promise, and a new block holds the size.
        unsafe {
            match self.find_room(block, request)? {
                Found::Resized(address) => Some(address),
                Found::New(grant) => {
                    let moved = Self::hand_out(grant, request.size, false);
                    self.finish_move(block, moved, request.size);
                    Some(moved)
                }
            }
        }
    }

    /// Looks for ample room. Only the last attempt settles for exactly what was asked.
    ///
    /// # Safety
    /// As for [`resize_or_move`](Self::resize_or_move).
    unsafe fn find_room(self, block: LiveBlock, Request { size, align, .. }: Request) -> Option<Found> {
        let exact = self.room_for(size)?;
        let ample = block.ample_size(size).and_then(|ample| self.room_for(ample));
        // SAFETY: the caller's promise, and each room is from `room_for`.
        unsafe {
            if let Some(found) = self.try_room(block, (ample.unwrap_or(exact), align), Attempt::First) {
                return Some(found);
            }
            let _locks = self.prepare_last_attempt();
            if let Some(ample) = ample
                && let Some(found) = self.try_room(block, (ample, align), Attempt::Last)
            {
                return Some(found);
            }
            self.try_room(block, (exact, align), Attempt::Last)
        }
    }

    /// # Safety
    /// As for [`resize_or_move`](Self::resize_or_move); `room` is from [`room_for`](Self::room_for).
    unsafe fn try_room(
        self,
        block: LiveBlock,
        (room, align): (usize, usize),
        attempt: Attempt,
    ) -> Option<Found> {
        let backend = &self.instance.backend;
        if block.may_stay(room) {
            // SAFETY: the caller's promise, and a block that may stay has no canary, and if a run, fits its chunk.
            if let Some((address, _)) = unsafe { backend.resize(block.address, block.kind, room, align) } {
                return Some(Found::Resized(address));
            }
        }
        backend.take(self.shard(), (room, align), false, attempt).map(Found::New)
    }

    /// Copies `block` to the new one at `moved`, and frees it.
    ///
    /// # Safety
    /// Both are the caller's, who uses only the new one afterwards. That holds `size` bytes.
    unsafe fn finish_move(self, block: LiveBlock, moved: usize, size: usize) {
        // SAFETY: the caller's promise. Each block holds the bytes that are copied.
        unsafe {
            copy(block.address, moved, block.size.min(size));
            self.free(block.address, Some(block.size));
        }
    }
}

impl LiveBlock {
    /// The most bytes that it could give its caller.
    fn usable(self) -> usize {
        self.kind.capacity() - CANARY_ROOM
    }

    /// Step 3: it holds `size` bytes, and either grows to them or is still three quarters full.
    fn fits_snugly(self, size: usize) -> bool {
        let is_full_enough = size >= (self.usable() / 4 * 3).min(self.size);
        size <= self.usable() && is_full_enough && self.usable() - size <= MAX_UNUSED_BYTES
    }

    /// Leaves it where it is, with `size` bytes for its caller, and gives its address.
    ///
    /// # Safety
    /// The block is the caller's. `size` is at most its [`usable`](Self::usable) bytes, and in a hardened build under
    /// 4 GiB short of them.
    unsafe fn keep_for(self, size: usize) -> usize {
        // SAFETY: the caller's promise, which leaves room for the canary.
        unsafe { Room::over(self.bytes()).arm(size) };
        self.address
    }

    /// An eighth more than it has, if it must grow to `size` and that is less.
    fn ample_size(self, size: usize) -> Option<usize> {
        let ample = self.usable() + (self.usable() / 8).min(MAX_UNUSED_BYTES);
        (self.usable() < size && size < ample).then_some(ample)
    }

    /// Whether it is still of the right kind with `room` bytes.
    fn may_stay(self, room: usize) -> bool {
        let suits_its_kind = match self.kind {
            BlockKind::Small(_) => false,
            BlockKind::Run(bytes) => room <= bytes.max(MAX_RUN),
            // A much smaller block moves, so that mappings stay few.
            BlockKind::Mapping(bytes) => room >= bytes.min(MAX_RUN / 4),
        };
        RESIZES_IN_PLACE && suits_its_kind
    }
}

/// # Safety
/// Both are blocks of at least `len` bytes that are the caller's.
#[inline(always)]
unsafe fn copy(from: usize, to: usize, len: usize) {
    let (from, to) = (ptr::with_exposed_provenance::<u8>(from), ptr::with_exposed_provenance_mut(to));
    // SAFETY: the caller's promise. Two live blocks do not overlap.
    unsafe { ptr::copy_nonoverlapping(from, to, len) }
}
