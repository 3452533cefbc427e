//! Which source serves a request.

use super::router::{Backend, MANY_MAPPINGS, MAX_FITTED};
use crate::hosted::arena::block::GRAIN;
use crate::hosted::arena::growth::longest_in_chunk;
use crate::hosted::arena::heap::{Arena, Terms};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shape::Shape;
use crate::hosted::chunks::chunk::{CHUNK, LINE};
use crate::hosted::common::grant::{Attempt, Grant, Order, Slot};
use crate::hosted::common::size_class::Class;
use core::sync::atomic::Ordering::Relaxed;

/// The greatest alignment that an arena serves: that of a huge page, which is the greatest in common use.
const MAX_ALIGN: usize = 2 << 20;

impl Backend {
    /// Fills the end of `slots` with blocks for a cache, and gives the slots left over. That is all of them when memory
    /// has run out, and may be for a medium class whenever its arena is full.
    #[inline]
    pub(crate) fn take_many(&self, home: Home, order: Order, slots: &[Slot]) -> usize {
        let left = match order.class {
            Some(class) if class.is_small() => {
                self.bins.take(home, (class, order.align), slots, self.source())
            }
            _ => self
                .arenas
                .try_at_home(home, &self.budget, |arena, terms| arena.take_many(order, slots, terms)),
        };
        self.keep_within_limit();
        left
    }

    /// One block from the free ones of the call's own arena. A thread that is exempt from the limit leaves it to
    /// [`take`](Self::take).
    #[inline(never)]
    pub(crate) fn take_at_home(&self, home: Home, &order: &Order) -> Option<Grant> {
        if order.size > MAX_FITTED || order.align > MAX_ALIGN || self.budget.exempt().is_some() {
            return None;
        }
        let grant = self.arenas.try_at_home(
            home,
            &self.budget,
            #[inline(always)]
            |arena, terms| arena.take(order, terms),
        )?;
        self.keep_within_limit();
        Some(grant)
    }

    /// One block from anywhere else. Its size is at most `MAX_SIZE`.
    ///
    /// At the last `attempt`, it may come from the source that suits it less.
    #[cold]
    pub(crate) fn take(&self, home: Home, order: Order, attempt: Attempt) -> Option<Grant> {
        let fits_chunk =
            order.align <= MAX_ALIGN && Shape::of(order, LINE).len <= longest_in_chunk(CHUNK, order.align);
        let fitted = || {
            let (mut grant, shape) = (None, |grain: usize| Shape::of(order, grain).with_room(order.room));
            let mut work = |arena: &mut Arena, terms: Terms| {
                grant = arena.take_apart(order, terms);
                grant.is_some()
            };
            if fits_chunk && !self.arenas.borrow(home, order.class.is_none(), &self.budget, &mut work) {
                self.bins.split_for(home, shape(GRAIN).len, self.source());
                self.arenas.grow_for((home, attempt, &self.budget), &shape, &mut work);
            }
            grant
        };
        let mapping = || self.large.take(home, order.size, order.align, self.source());
        let suits_arena = fits_chunk && (order.size <= MAX_FITTED || self.large.mappings() >= MANY_MAPPINGS);
        let take = || match (suits_arena, attempt, order.class) {
            (true, Attempt::First, _) => {
                self.transfer_kept(home, order.size);
                fitted()
            }
            (false, Attempt::First, _) => {
                fits_chunk.then(|| self.take_spare(home, order)).flatten().or_else(mapping)
            }
            (true, Attempt::Last, Some(class)) => self.take_from_any_slab(class).or_else(fitted),
            (true, Attempt::Last, None) => fitted().or_else(mapping),
            (false, Attempt::Last, _) => mapping().or_else(fitted),
        };
        let grant = self.counting_exempt(order.size, take, |grant| [0, grant.bytes.len()]);
        self.keep_within_limit();
        grant
    }

    /// A large block from the freed memory of the call's own arena, unless a kept mapping holds it. Otherwise blocks on
    /// either side of [`MAX_FITTED`] would each keep dirty memory that the others cannot use. Only a mapping grows with
    /// no copy, so an order with room to grow gets none.
    fn take_spare(&self, home: Home, order: Order) -> Option<Grant> {
        if order.room > 0 || self.large.longest_kept(home.shard()) >= order.size {
            return None;
        }
        let take = |arena: &mut Arena, terms: Terms| {
            (arena.spare() >= order.size).then(|| arena.take_apart(order, terms))?
        };
        self.arenas.try_at_home(home, &self.budget, take)
    }

    fn take_from_any_slab(&self, class: Class) -> Option<Grant> {
        let slot = [Slot::new(0)];
        self.arenas
            .homes
            .in_use()
            .filter(|_| class.is_small())
            .find_map(|shard| self.bins.take_from(shard, class, &slot))?;
        Some(Grant { bytes: slot[0].load(Relaxed)..slot[0].load(Relaxed) + class.size(), zero: 0..0 })
    }
}
