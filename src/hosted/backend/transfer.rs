//! Giving an arena the pages of a freed large block, for a program that has asked for its idle memory to stay.
//!
//! A real-time program touches one large block at its start and frees it, so that its later, smaller blocks cause no page
//! faults. Those come from an arena, which would grow by new pages while the freed mapping lay unused.

use super::router::Backend;
use crate::hosted::arena::heap::{Arena, Terms};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shape::Shape;
use crate::hosted::chunks::chunk::{CHUNK, page};
use crate::hosted::common::effort::SHARE;
use crate::hosted::common::grant::{Attempt, Order};
use crate::os::memory;

impl Backend {
    /// Moves pages for `bytes` and some more to the arena of `home`, if that is called for.
    #[inline(never)]
    pub(crate) fn transfer_kept(&self, home: Home, bytes: usize) {
        if memory::can_move_pages() && self.budget.controller.keeps(self.budget.dirty()) {
            self.transfer(home, bytes);
        }
    }

    /// The pages replace those of a new block, which is then freed.
    #[cold]
    fn transfer(&self, home: Home, bytes: usize) -> Option<()> {
        let kept =
            self.arenas.neighbours(home, home.shard()).map(|shard| self.large.longest_kept(shard)).max()?;
        let size = Some(kept.min((bytes + SHARE).next_multiple_of(page())))
            .filter(|&size| size > bytes && size <= CHUNK / 2)?;
        let (order, mut grant) = (Order { size, align: page(), class: None, room: 0 }, None);
        let take = &mut |arena: &mut Arena, terms: Terms| {
            grant = arena.take_apart(order, terms);
            grant.is_some()
        };
        self.arenas.grow_for((home, Attempt::First, &self.budget), &|grain| Shape::of(order, grain), take);
        // This growth must not call for another transfer.
        self.arenas.take_growth(home);
        let start = grant?.bytes.start;
        // SAFETY: the block is ours, and holds the pages. It is freed only if they are sure to be mapped. A hardened build
        // keeps no mappings, and so does not come here.
        unsafe {
            self.large
                .give_pages(home, start..start + size, self.source())
                .then(|| self.give_fitted(start, size))
        }
    }
}
