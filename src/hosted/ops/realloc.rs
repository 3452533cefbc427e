//! Reallocating. The first step that applies ends the call:
//!
//! 1. A block that keeps its small class stays as it is.
//! 2. One that leaves a small class, or gets one, moves: the size given to `dealloc` will say which class it is in.
//! 3. Any other stays as it is if it fits snugly,
//! 4. or else moves if it is cheap to copy, for then both blocks go through the thread's cache,
//! 5. or else is resized without a copy, which a hardened build never tries,
//! 6. or else moves. In these three steps a block that grows by little gets an eighth more, so that all the copying
//!    stays linear.
//! 7. With no memory for any of that, a block that shrinks stays, and only one that grows fails.

use super::allocate::{Purpose, pointer};
use super::slow_call::{LiveBlock, SlowCall};
use crate::hosted::SnugAlloc;
use crate::hosted::arena::block::Block;
use crate::hosted::backend::router::{BlockKind, MAX_FITTED};
use crate::hosted::cache::Cache;
use crate::hosted::common::grant::{Attempt, Grant, Order};
use crate::hosted::common::hardened::{MAX_UNUSED_BYTES, RESIZES_IN_PLACE};
use crate::hosted::common::size_class::{Class, MAX_CACHED};
use crate::hosted::common::zeroing::copy;
use crate::hosted::thread::local::Local;
use crate::support::hardened::{CANARY_ROOM, Room};
use core::sync::atomic::Ordering::Relaxed;

/// The most bytes that are copied in less time than an arena takes to resize a block. Four times as many are, in a class
/// whose sizes vary: its blocks pass through the caches, and seldom have free memory after them.
const CHEAP_COPY: usize = 2048;

/// What a block is to become.
#[derive(Clone, Copy)]
struct Request {
    /// The size of the block's layout, if it is known.
    old: Option<usize>,
    /// It is not zero.
    size: usize,
    align: usize,
}

/// The bytes that a block could give its caller.
#[derive(Clone, Copy)]
struct Usable(usize);

impl Usable {
    /// Step 3: they hold `size` bytes, which either are more than the `old` ones or are still three quarters of them.
    #[inline(always)]
    fn fit_snugly(self, old: usize, size: usize) -> bool {
        let is_full_enough = size >= (self.0 / 4 * 3).min(old);
        size <= self.0 && is_full_enough && self.0 - size <= MAX_UNUSED_BYTES
    }

    /// The size to ask for: if they must grow to `size`, at least an eighth more than they are. Otherwise `size`.
    #[inline(always)]
    fn ample(self, size: usize) -> usize {
        // A block whose layout has a class must get one, or it might be given a mapping.
        let most = if size <= MAX_CACHED { MAX_CACHED } else { usize::MAX };
        if self.0 < size { size.max((self.0 + (self.0 / 8).min(MAX_UNUSED_BYTES)).min(most)) } else { size }
    }
}

#[doc(hidden)]
impl SnugAlloc {
    /// The fast path: steps 1 to 4, for a block that goes through the caches. `old` is the size of its layout, if that
    /// is known. `size` is not zero.
    #[inline(always)]
    pub unsafe fn reallocate_on(
        &self,
        local: &Local,
        block: *mut u8,
        old: Option<usize>,
        size: usize,
        align: usize,
    ) -> *mut u8 {
        // SAFETY: the caller guarantees that `block` is live and theirs.
        unsafe { self.reallocate_from(None, local, block, old, (size, align)) }
    }
}

impl SnugAlloc {
    /// # Safety
    /// As for [`reallocate_on`](Self::reallocate_on). If a cache is `known`, it is that of `local`, and the block is not
    /// mismatched.
    #[inline(always)]
    pub(super) unsafe fn reallocate_from(
        &self,
        known: Option<&'static Cache>,
        local: &Local,
        block: *mut u8,
        old: Option<usize>,
        (size, align): (usize, usize),
    ) -> *mut u8 {
        let address = block.addr();
        // SAFETY: the caller guarantees that `block` is live and theirs. Each block holds the bytes that are copied.
        unsafe {
            let from = old.map_or_else(|| self.class_at(address), |old| Class::of(old, align));
            let Some(from) = from.filter(|from| from.is_small()) else {
                return self.reallocate_larger(address, Request { old, size, align }, from, local);
            };
            if Class::small(size, align) == Some(from) {
                return pointer(Some(address));
            }
            let cache = known.or_else(|| local.cache_of(self.id.load(Relaxed)));
            let moved = self.allocate_from(cache, local, size, align, Purpose::Move);
            if moved.is_null() {
                return self.reallocate_without_memory(address, old, size, align, local);
            }
            copy(address, moved.addr(), old.unwrap_or_else(|| from.size()).min(size), 0..0);
            self.release_to(known.or_else(|| local.cache_of(self.sized_id.get())), local, address, from);
            moved
        }
    }

    /// Steps 3 to 6 for a block of a medium class that is to keep a class; and otherwise the slow path.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached). The class is the block's own, or its layout's.
    #[inline(always)]
    unsafe fn reallocate_larger(
        &self,
        address: usize,
        request: Request,
        from: Option<Class>,
        local: &Local,
    ) -> *mut u8 {
        let Request { old, size, align } = request;
        // SAFETY: the caller guarantees that the block is live and theirs. A cache is found only while no block is
        // mismatched, so one of a medium class has a header.
        unsafe {
            let Some((from, cache)) = from
                .zip(local.cache_of(self.sized_id.get()))
                .filter(|_| Block::at(address).header().is_used())
            else {
                return self.reallocate_uncached(address, old, size, align, local);
            };
            let (block, usable) = (Block::at(address), Usable(Block::at(address).capacity()));
            let held = old.unwrap_or(usable.0);
            if usable.fit_snugly(held, size) && !Class::is_small_for(size, align) {
                return pointer(Some(address));
            }
            let ample = usable.ample(size);
            let is_cheap = held.min(size) <= if cache.has_varied(from) { 4 * CHEAP_COPY } else { CHEAP_COPY };
            if !is_cheap && size >= usable.0 + usable.0 / 2 {
                cache.note_growth(from, size);
            }
            if size > MAX_CACHED || !(is_cheap || size > usable.0) {
                return self.reallocate_uncached(address, old, size, align, local);
            }
            if !is_cheap && block.may_grow_to(ample) && self.grow_in_place(block, ample, align, local) {
                return pointer(Some(address));
            }
            let moved = self.allocate_from(Some(cache), local, ample, align, Purpose::Move);
            if moved.is_null() {
                return self.reallocate_uncached(address, old, size, align, local);
            }
            copy(address, moved.addr(), held.min(size), 0..0);
            // In a cache, the block would go to the next one that grows, which would find no room after it either.
            if is_cheap {
                self.release(local, address, from)
            } else {
                self.free_uncached(address, 0, local)
            }
            moved
        }
    }

    /// Step 5 for a block that is to grow to a `size` that has a class.
    ///
    /// # Safety
    /// The block is the caller's, and has a header.
    #[inline(never)]
    unsafe fn grow_in_place(&self, block: Block, size: usize, align: usize, local: &Local) -> bool {
        let grow = |call: SlowCall| {
            let backend = &call.instance.backend;
            let order = Order { size, align: 1, class: Class::of(size, align), room: 0 };
            call.tick(true);
            call.cache.inspect(|cache| cache.timer.count_taken(size - block.capacity()));
            // SAFETY: the caller guarantees that the block is theirs, and it loses no bytes.
            let has_grown = backend.budget.exempt().is_none()
                && unsafe { backend.arenas.extend(call.home(), block, order, &backend.budget) };
            backend.keep_within_limit();
            has_grown
        };
        self.with_block(local, block.address(), None, grow) == Some(true)
    }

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
        // SAFETY: the caller guarantees that the block is live and theirs, and on success uses only the result.
        unsafe {
            #[cfg(has_guard)]
            if self.gates.is_guarded(address) {
                return self.reallocate_guarded(address, size, align, local);
            }
            match self.with_block(local, address, old, |call| self.reallocate_slowly(call, address, request))
            {
                Some(outcome) => pointer(outcome),
                None => pointer(self.move_in_emergency(address, request)),
            }
        }
    }

    /// A guarded block always moves, so that a pointer which was kept faults. With no memory, one that shrinks stays.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached). The block is in the allocator's pool.
    #[cfg(has_guard)]
    unsafe fn reallocate_guarded(&self, address: usize, size: usize, align: usize, local: &Local) -> *mut u8 {
        // SAFETY: the caller guarantees that the block is guarded and theirs. Each block holds the bytes that are copied.
        unsafe {
            let Some(held) = self.guarded_size(address) else { return pointer(None) };
            let moved = self.allocate_slowly(
                size,
                align,
                if size > held { Purpose::Plain } else { Purpose::Move },
                local,
            );
            if moved.is_null() {
                return pointer(Some(address).filter(|_| size <= held));
            }
            copy(address, moved.addr(), held.min(size), 0..0);
            self.free_guarded(address, 0);
            moved
        }
    }

    /// Steps 2, 3 and 5 to 7.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    unsafe fn reallocate_slowly(&self, call: SlowCall, address: usize, request: Request) -> Option<usize> {
        let (block, Request { old, size, align }) = (call.identify(address, request.old), request);
        let (class, was_mismatched) = (Class::of(size, align), block.is_mismatched_as(old, align));
        // SAFETY: the caller guarantees that the block is theirs. It is kept only if it holds `size` bytes.
        unsafe {
            let may_stay = class.is_none_or(|class| {
                block.kind.suits(class) && (!class.is_small() || matches!(block.kind, BlockKind::Slab(_)))
            });
            let reallocated = if may_stay && block.usable().fit_snugly(block.size, size) {
                Some(block.keep_for(size))
            } else {
                call.resize_or_move(block, request, may_stay)
            };
            let counted = reallocated.inspect(|_| self.count_mismatch(call, was_mismatched, false));
            counted.or_else(|| self.shrink_anyway(call, block, request))
        }
    }

    /// Step 7, for the fast path.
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
        // SAFETY: the caller guarantees that the block is live and theirs, and on success uses only the result.
        let shrink =
            |call: SlowCall| unsafe { self.shrink_anyway(call, call.identify(address, old), request) };
        pointer(self.with_block(local, address, old, shrink).flatten())
    }

    /// Step 7. The block gives up the bytes that it no longer needs, and may be left mismatched.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    unsafe fn shrink_anyway(&self, call: SlowCall, block: LiveBlock, request: Request) -> Option<usize> {
        let Request { old, size, align } = request;
        if size > block.size {
            call.instance.backend.count_refusal();
            return None;
        }
        let order = Order::new(size + CANARY_ROOM, align);
        // SAFETY: the caller owns the block, and gives up its bytes past `size`. Shrinking does not move it.
        let (address, is_mismatched) = unsafe {
            let may_resize = order.size <= block.kind.capacity();
            let resized = may_resize
                .then(|| call.instance.backend.resize(call.home(), block.address, block.kind, order));
            let shrunk =
                LiveBlock { kind: resized.flatten().map_or(block.kind, |(_, kind)| kind), size, ..block };
            shrunk.keep_for(size);
            let is_mismatched = shrunk.is_mismatched_as(old.map(|_| size), align);
            // The pages that it just gave up may be all that was missing.
            let may_move = is_mismatched && shrunk.kind.capacity() < block.kind.capacity();
            match may_move.then(|| call.take_at_last(order)).flatten() {
                Some(grant) => (call.finish_move(shrunk, grant, size), false),
                None => (block.address, is_mismatched),
            }
        };
        self.count_mismatch(call, block.is_mismatched_as(old, align), is_mismatched);
        Some(address)
    }

    /// For an allocator that is closed or busy on this very thread. The old block is never freed.
    ///
    /// # Safety
    /// As for [`reallocate_uncached`](Self::reallocate_uncached).
    unsafe fn move_in_emergency(&self, address: usize, request: Request) -> Option<usize> {
        let len = request.old?.min(request.size);
        let moved = self.allocate_in_emergency(request.size, request.align)?;
        // SAFETY: the caller guarantees that the old block is live with `old` bytes, and the new one holds `size`.
        unsafe { copy(address, moved, len, 0..0) };
        Some(moved)
    }
}

impl SlowCall {
    /// Steps 5 and 6, or step 2 if `may_stay` is false. Only the last attempt settles for exactly the size asked for.
    ///
    /// # Safety
    /// The block is the caller's, who on success uses only the result.
    unsafe fn resize_or_move(self, block: LiveBlock, request: Request, may_stay: bool) -> Option<usize> {
        let Request { size, align, .. } = request;
        let ample =
            Some(block.usable().ample(size)).filter(|&ample| may_stay && self.room_for(ample).is_some());
        let resize = |size: usize| {
            let order = Order::new(self.room_for(size)?, align);
            let backend = &self.instance.backend;
            // SAFETY: the caller guarantees that the block is theirs, and one that may be resized has no canary.
            let resize = || unsafe { backend.resize(self.home(), block.address, block.kind, order) };
            (may_stay && block.may_be_resized(order.size)).then(resize)?.map(|(address, _)| address)
        };
        if let Some(address) = resize(ample.unwrap_or(size)) {
            self.instance.follow_growth(self.home(), self.cache);
            self.tick(true);
            return Some(address);
        }
        let exact = Order::new(self.room_for(size)?, align);
        let roomy =
            ample.and_then(|ample| self.room_for(ample)).map_or(exact, |room| Order::new(room, align));
        // A large block that has outgrown its place in an arena is likely to grow again.
        let room = if block.size > MAX_FITTED && size > block.size { roomy.size } else { 0 };
        // SAFETY: the caller guarantees that the old block is theirs, and the new one holds `size` bytes.
        let finish = |grant: Grant| unsafe { self.finish_move(block, grant, size) };
        if let Some(grant) = self.take_apart(Order { room, ..roomy }) {
            return Some(finish(grant));
        }
        // It gives the address of the resized block, or else a new block. The copy is made with no lock held.
        let attempt = || {
            let take = |order: Order| self.instance.backend.take(self.home(), order, Attempt::Last);
            let resized = ample.and_then(resize).or_else(|| resize(size));
            resized.map(Ok).or_else(|| take(roomy).or_else(|| take(exact)).map(Err))
        };
        Some(self.at_last(size.saturating_sub(block.kind.capacity()), &attempt)?.unwrap_or_else(finish))
    }

    /// Copies `block` to a new one, frees it, and gives the new one's address.
    ///
    /// # Safety
    /// Both are the caller's, who uses only the new one afterwards. That holds `size` bytes.
    #[inline(never)]
    unsafe fn finish_move(self, block: LiveBlock, grant: Grant, size: usize) -> usize {
        let (zero, moved) = (grant.zero.clone(), Self::hand_out(grant, size, false));
        // SAFETY: the caller owns both blocks, and gives up the old one. Each holds the bytes that are copied.
        unsafe {
            copy(block.address, moved, block.size.min(size), zero);
            match block.class().filter(|_| block.size <= CHEAP_COPY) {
                Some(class) => self.release_apart(block.address, class),
                None => self.free(block.address, Some(block.size)),
            }
        }
        moved
    }
}

impl LiveBlock {
    fn usable(self) -> Usable {
        Usable(self.kind.capacity() - CANARY_ROOM)
    }

    /// Leaves it where it is, with `size` bytes for its caller, and gives its address.
    ///
    /// # Safety
    /// The block is the caller's. `size` is at most its [`Usable`] bytes, and in a hardened build under
    /// 4 GiB short of them.
    unsafe fn keep_for(self, size: usize) -> usize {
        // SAFETY: the caller guarantees that the block is theirs, and has room for `size` bytes and the canary.
        unsafe { Room::over(self.bytes()).arm(size) };
        self.address
    }

    /// Whether it is still of the right kind with `room` bytes.
    fn may_be_resized(self, room: usize) -> bool {
        let suits_its_kind = match self.kind {
            BlockKind::Slab(_) => false,
            BlockKind::Fitted(bytes) => room <= bytes.max(MAX_FITTED),
            // A much smaller block moves, so that mappings stay few.
            BlockKind::Mapping(bytes) => room >= bytes.min(MAX_FITTED / 4),
        };
        RESIZES_IN_PLACE && suits_its_kind
    }
}
