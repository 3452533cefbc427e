//! Allocating: a pop from the thread's cache, or else a refill or a block from the backend.

use super::slow_call::SlowCall;
use crate::hosted::SnugAlloc;
use crate::hosted::arena::block::Block;
use crate::hosted::arena::homes::Home;
use crate::hosted::backend::router::{MAX_FITTED, MAX_SIZE};
use crate::hosted::cache::Cache;
use crate::hosted::common::grant::{Attempt, Grant, Order};
use crate::hosted::common::size_class::Label;
use crate::hosted::common::zeroing::clear;
use crate::hosted::thread::local::Local;
use crate::support::hardened::{CANARY_ROOM, Room};
use core::ptr::{self, null_mut};
use core::sync::atomic::Ordering::Relaxed;

#[inline(always)]
pub(super) fn pointer(address: Option<usize>) -> *mut u8 {
    address.map_or(null_mut(), ptr::with_exposed_provenance_mut)
}

/// What a block is wanted for.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(super) enum Purpose {
    Plain,
    Zeroed,
    /// A reallocation, which has more to try before it fails.
    Move,
}

#[doc(hidden)]
impl SnugAlloc {
    #[inline(always)]
    pub unsafe fn allocate_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        self.allocate_from(local.cache_of(self.id.load(Relaxed)), local, size, align, Purpose::Plain)
    }

    /// `cache` is that of `local`. The block need not be zeroed.
    #[inline(always)]
    pub(super) fn allocate_from(
        &self,
        cache: Option<&Cache>,
        local: &Local,
        size: usize,
        align: usize,
        purpose: Purpose,
    ) -> *mut u8 {
        match cache.and_then(|cache| cache.take(size, align)) {
            Some(block) => block.as_ptr(),
            None => self.allocate_slowly(size, align, purpose, local),
        }
    }

    /// For a request that has missed the thread's cache.
    #[inline(always)]
    pub unsafe fn allocate_missed_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        self.allocate_slowly(size, align, Purpose::Plain, local)
    }

    /// Serves a request, with an emergency block if the allocator is closed or busy on this very thread.
    #[cold]
    #[inline(never)]
    pub(super) extern "C" fn allocate_slowly(
        &self,
        size: usize,
        align: usize,
        purpose: Purpose,
        local: &Local,
    ) -> *mut u8 {
        let work = |call: SlowCall| {
            if call.is_new {
                self.shortcut.learn(local);
            }
            #[cfg(has_guard)]
            if let Some(block) = self.guard_if_due(call, size, align) {
                return Some(block);
            }
            call.allocate(size, align, purpose == Purpose::Zeroed)
        };
        let serve = || {
            let served =
                self.instance_or_new().and_then(|instance| SlowCall::run(instance, local, size, work));
            served.unwrap_or_else(|| self.allocate_in_emergency(size, align))
        };
        let block = (size.max(align) <= MAX_SIZE).then(serve).flatten();
        if block.is_none() && purpose != Purpose::Move {
            self.instance().inspect(|instance| instance.backend.count_refusal());
        }
        pointer(block)
    }

    #[inline]
    pub unsafe fn allocate_zeroed_on(&self, local: &Local, size: usize, align: usize) -> *mut u8 {
        self.allocate_zeroed_from(local.cache_of(self.id.load(Relaxed)), local, size, align)
    }

    /// `cache` is that of `local`.
    #[inline(always)]
    pub(super) fn allocate_zeroed_from(
        &self,
        cache: Option<&Cache>,
        local: &Local,
        size: usize,
        align: usize,
    ) -> *mut u8 {
        let Some(block) = cache.and_then(|cache| cache.take(size, align)) else {
            return self.allocate_slowly(size, align, Purpose::Zeroed, local);
        };
        // SAFETY: the block is new, and holds `size` bytes.
        unsafe { clear(block.addr().get()..block.addr().get() + size, 0..0) };
        block.as_ptr()
    }
}

impl SlowCall {
    /// A block from the thread's cache, which is refilled if need be, or else from the backend.
    #[inline(always)]
    pub(super) fn allocate(self, size: usize, align: usize, zeroed: bool) -> Option<usize> {
        let exact = Order::new(self.room_for(size)?, align);
        let grant = self.take(exact).or_else(|| self.take_at_last(exact))?;
        debug_assert!(grant.bytes.start.is_multiple_of(align) && grant.bytes.len() >= exact.size);
        self.note_rounding(size, exact, &grant);
        Some(Self::hand_out(grant, size, zeroed))
    }

    /// Updates the estimate of rounding, in which the requests that miss the cache stand for all of their class.
    #[inline(always)]
    fn note_rounding(self, size: usize, order: Order, grant: &Grant) {
        let (backend, shard) = (&self.instance.backend, self.home().shard());
        let (room, window) = match order.class {
            Some(class) if class.is_small() => {
                (order.size, backend.bins.bin(shard, class).window_bits.load(Relaxed))
            }
            // SAFETY: the block is ours, and one of a medium class has a header.
            Some(_) => (unsafe { Block::at(grant.bytes.start) }.capacity(), 0),
            None if size <= MAX_FITTED => (grant.bytes.len(), 0),
            None => return,
        };
        backend.arenas.slack(shard).note(Label::of(order.class), room.saturating_sub(size), window);
    }

    /// The first attempt, and the upkeep around it.
    #[inline(always)]
    pub(super) fn take(self, mut order: Order) -> Option<Grant> {
        self.tick(true);
        self.cache.inspect(|cache| cache.timer.count_taken(order.size));
        let (backend, home, size) = (&self.instance.backend, self.home(), order.size);
        let cached =
            self.cache.zip(order.class).and_then(|(cache, class)| cache.refill(class, &mut order, backend));
        let grant = match cached {
            Some(block) => Grant { bytes: block.get()..block.get() + size, zero: 0..0 },
            None => match backend.take_at_home(home, &order) {
                Some(grant) => return Some(grant),
                None => self.take_further(order)?,
            },
        };
        self.instance.follow_growth(home, self.cache);
        Some(grant)
    }

    /// If the thread's arena has much to spare, but in pieces that are too short, its medium blocks go back first.
    #[cold]
    fn take_further(self, order: Order) -> Option<Grant> {
        let (backend, home) = (&self.instance.backend, self.home());
        let is_fragmented = || {
            backend.arenas.try_at_home(home, &backend.budget, |arena, _| {
                arena.spare() > order.size + 2 * arena.reserve()
            })
        };
        let merged = self.cache.filter(|_| order.size <= MAX_FITTED && is_fragmented()).and_then(|cache| {
            cache.give_back_medium(backend);
            backend.take_at_home(home, &order)
        });
        merged.or_else(|| backend.take(home, order, Attempt::First))
    }

    /// As [`take`](Self::take), out of line.
    #[inline(never)]
    pub(super) fn take_apart(self, order: Order) -> Option<Grant> {
        self.take(order)
    }

    #[cold]
    pub(super) fn take_at_last(self, order: Order) -> Option<Grant> {
        self.at_last(order.size, &|| self.instance.backend.take(self.home(), order, Attempt::Last))
    }

    #[inline(always)]
    pub(super) fn home(self) -> Home {
        self.cache.map_or(Home(None), Cache::home)
    }

    /// The bytes that a block of `size` takes, unless they could never be served within the limit.
    #[inline(always)]
    pub(super) fn room_for(self, size: usize) -> Option<usize> {
        let room = (size <= MAX_SIZE).then(|| size.max(1) + CANARY_ROOM)?;
        (room <= self.instance.backend.budget.allowed()).then_some(room)
    }

    /// Makes `grant` a block of `size` bytes.
    #[inline(always)]
    pub(super) fn hand_out(Grant { bytes, zero }: Grant, size: usize, zeroed: bool) -> usize {
        // SAFETY: the block is ours, and has room for `size` bytes and the canary.
        unsafe {
            if zeroed {
                clear(bytes.start..bytes.start + size, zero);
            }
            Room::over(bytes.clone()).arm(size);
        }
        bytes.start
    }
}
