//! Which source serves a request, and which one a block came from.

use super::epochs::Epochs;
use crate::hosted::arena::block::{Block, GRAIN, HEADER};
use crate::hosted::arena::growth::longest_in_chunk;
use crate::hosted::arena::hardened::expect_block;
use crate::hosted::arena::heap::{Arena, Terms, misuse_at};
use crate::hosted::arena::homes::Home;
use crate::hosted::arena::shape::Shape;
use crate::hosted::arena::shards::{Arenas, Source};
use crate::hosted::chunks::chunk::{CHUNK, Chunk, LINE, Tag};
use crate::hosted::chunks::pages::PageWord;
use crate::hosted::common::budget::Budget;
use crate::hosted::common::grant::{Attempt, Grant, Order, Slot};
use crate::hosted::common::hardened::TRUSTS_HEADERS;
use crate::hosted::common::quota::Quota;
use crate::hosted::common::size_class::{Class, Label};
use crate::hosted::large::Large;
use crate::hosted::small::bins::Bins;
use crate::hosted::small::split::Survivor;
use crate::support::misuse::Misuse;
use crate::support::sync::AtomicUsize;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A larger block would often leave the end of a chunk unused, so it gets a mapping of its own...
pub(crate) const MAX_FITTED: usize = CHUNK / 8;
/// ...unless there are this many already: Linux allows a process 65,530 by default.
pub(crate) const MANY_MAPPINGS: usize = 4096;
/// The greatest alignment that an arena serves: that of a huge page, which is the greatest in common use.
const MAX_ALIGN: usize = 2 << 20;
/// More medium blocks than this share the cost of another shard's lock, and so do not go to its inbox.
const FEW_BLOCKS: usize = 4;
/// No system can serve a larger request, and none up to this overflows when it is rounded.
pub(crate) const MAX_SIZE: usize = isize::MAX as usize - (1 << 20);

/// A live block's kind.
#[derive(Clone, Copy)]
pub(crate) enum BlockKind {
    /// It is in a slab, whole or split.
    Slab(Class),
    /// It has a header in an arena, and holds this many bytes.
    Fitted(usize),
    /// It has a mapping of its own, and holds this many bytes.
    Mapping(usize),
}

impl BlockKind {
    pub(crate) fn capacity(self) -> usize {
        match self {
            BlockKind::Slab(class) => class.size(),
            BlockKind::Fitted(bytes) | BlockKind::Mapping(bytes) => bytes,
        }
    }

    /// Whether the block may wait in a cache as one of `class`.
    pub(crate) fn suits(self, class: Class) -> bool {
        match self {
            BlockKind::Slab(own) => own == class,
            BlockKind::Fitted(bytes) => !class.is_small() || bytes >= class.size(),
            BlockKind::Mapping(_) => false,
        }
    }
}

#[repr(C)]
pub(crate) struct Backend {
    pub(crate) epochs: Epochs,
    pub(crate) quota: Quota,
    pub(crate) budget: Budget,
    /// The shard that last had something to purge, where the next search begins. Relaxed: it is a hint.
    pub(super) last_purged: AtomicUsize,
    pub(crate) arenas: Arenas,
    pub(crate) bins: Bins,
    pub(crate) large: Large,
}

impl Backend {
    /// Makes an empty backend, and leaves the large tables untouched.
    ///
    /// # Safety
    /// `place` is zeroed memory for a backend that nobody else uses yet.
    pub(crate) unsafe fn create(place: *mut Backend, limit: usize) {
        // SAFETY: the caller guarantees that `place` is zeroed and unshared. Zeros are valid for the other fields.
        unsafe {
            (&raw mut (*place).epochs).write(Epochs::starting_now());
            (&raw mut (*place).budget).write(Budget::new(limit));
        }
    }

    #[inline(always)]
    pub(crate) fn source(&self) -> Source<'_> {
        Source { arenas: &self.arenas, budget: &self.budget }
    }

    /// Maps the room for all shards if that is missing, and tells whether it is there.
    pub(crate) fn make_room_for_shards(&self) -> bool {
        let Backend { arenas, bins, large, .. } = self;
        arenas.homes.table.make_room()
            && arenas.shards.make_room()
            && bins.0.make_room()
            && large.shards.make_room()
    }

    /// What has been mapped for that.
    pub(crate) fn room_for_shards(&self) -> impl Iterator<Item = Range<usize>> {
        let Backend { arenas, bins, large, .. } = self;
        [arenas.homes.table.mapping(), arenas.shards.mapping(), bins.0.mapping(), large.shards.mapping()]
            .into_iter()
            .flatten()
    }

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

    /// Runs `work`, which gives a block about `size` bytes or fails. If this thread is exempt from the limit, they are
    /// counted first, so that other threads never see less room. `gain` gives the block's bytes before and after.
    #[inline(always)]
    fn counting_exempt<T>(
        &self,
        size: usize,
        work: impl FnOnce() -> Option<T>,
        gain: impl Fn(&T) -> [usize; 2],
    ) -> Option<T> {
        let exempt = self.budget.exempt().inspect(|exempt| exempt.change(0, size));
        let outcome = work();
        if let Some(exempt) = exempt {
            let [before, after] = outcome.as_ref().map_or([0; 2], gain);
            exempt.change(size + before, after);
        }
        outcome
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

    /// One block from anywhere else. Its size is at most [`MAX_SIZE`].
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
            (true, Attempt::First, _) => fitted(),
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

    /// Takes blocks back from a cache, and overwrites the slots. [`after_giving`](Self::after_giving) must follow.
    ///
    /// # Safety
    /// The slots hold blocks of this backend that [suit](BlockKind::suits) `class`, and that nobody uses.
    pub(crate) unsafe fn give_many(&self, home: Home, class: Class, slots: &[Slot]) {
        // SAFETY: the caller gives the blocks up. None that the bins leave over is in a whole slab, and each is given
        // to the arena of its chunk.
        unsafe {
            let left =
                if class.is_small() { self.bins.give(class, slots, self.source()) } else { slots.len() };
            let mut blocks = slots.iter().take(left).map(|slot| slot.load(Relaxed)).peekable();
            while let Some(shard) = blocks.peek().map(|&block| Chunk::around(block).shard()) {
                if blocks
                    .next_if(|&block| !class.is_small() && left <= FEW_BLOCKS && self.post(home, block))
                    .is_some()
                {
                    continue;
                }
                self.arenas.give_to(shard, |arena| {
                    while let Some(block) = blocks.next_if(|&block| Chunk::around(block).shard() == shard) {
                        self.give_to(arena, block, class.size());
                    }
                });
            }
        }
    }

    /// Leaves a block in its arena's inbox, if that is not the call's own and has room.
    ///
    /// # Safety
    /// `address` was freed as a block of a medium class, and nobody uses it afterwards.
    #[inline(always)]
    unsafe fn post(&self, home: Home, address: usize) -> bool {
        // SAFETY: the caller guarantees that the block is in a chunk.
        let chunk = unsafe { Chunk::around(address) };
        // A block that may be a slab's was freed with the wrong size, which is found under the lock.
        home.0.is_some_and(|home| home != chunk.shard())
            && chunk.tag(address) == Tag::NONE
            && self.arenas.shards.get(chunk.shard()).inbox.post(address)
    }

    /// # Safety
    /// `address` is a block in `arena` that nobody uses, and was freed as `size` bytes.
    #[inline(always)]
    unsafe fn give_to(&self, arena: &mut Arena, address: usize, size: usize) {
        // SAFETY: the caller gives up a block of `arena`, and the tag is read under that arena's lock.
        unsafe {
            let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
            if tag.label() != Label::NONE {
                core::hint::cold_path();
                if let Some(class) = tag.label().class() {
                    Misuse::wrong_size(address, size, class.size()).abort();
                }
                if let Some(survivor) = Survivor::at(address, chunk, tag) {
                    return survivor.give(arena, &self.budget);
                }
            }
            arena.give(address, &self.budget);
        }
    }

    /// What lies at `address`, which may be anything. A block in a cache passes for a live one.
    pub(crate) fn identify(
        &self,
        home: Home,
        address: usize,
        claimed: Option<usize>,
    ) -> Result<BlockKind, Misuse> {
        let (double_free, foreign) =
            (Misuse::double_free(address, claimed), Misuse::foreign(address, claimed));
        let Some((_, shard)) = self.arenas.chunk_map.find(address) else {
            let was_ours =
                || self.large.was_freed(address, &self.arenas) || self.arenas.chunk_map.was_chunk(address);
            let capacity = self
                .large
                .capacity(home, address, &self.arenas)
                .ok_or_else(|| if was_ours() { double_free } else { foreign });
            return capacity.map(BlockKind::Mapping);
        };
        // SAFETY: the chunk map has the chunk. It can go only if no block in it is live, which is misuse. A header is
        // read only where its page is in the room and taken.
        unsafe {
            let (chunk, tag) = (Chunk::around(address), Chunk::around(address).tag(address));
            if let Some(class) = tag.label().class()
                && let Some(verdict) = self.bins.expect_taken(address, (class, tag), claimed)
            {
                return verdict.map(|()| BlockKind::Slab(class));
            }
            // The rest takes the lock. It diagnoses misuse, and handles blocks whose header cannot be trusted or read.
            let has_header = TRUSTS_HEADERS
                && tag == Tag::NONE
                && address.is_multiple_of(GRAIN)
                && address != chunk.start();
            if let Some(header) = has_header.then(|| Block::at(address).header()).filter(|it| it.is_used()) {
                return Ok(BlockKind::Fitted(header.capacity()));
            }
            let arena = self.arenas.arena(shard).lock();
            if let Some(survivor) = Survivor::at(address, chunk, chunk.tag(address)) {
                return Ok(BlockKind::Slab(survivor.class));
            }
            let state = arena.state(address);
            expect_block(state, address, claimed)?;
            if !address.is_multiple_of(GRAIN) || !(state.room.start + GRAIN..state.top).contains(&address) {
                return Err(foreign);
            }
            if !state.is(address - HEADER, |word: &PageWord| word.taken) {
                return Err(double_free);
            }
            match Block::at(address) {
                block if block.header().is_used() => Ok(BlockKind::Fitted(block.capacity())),
                block => Err(misuse_at(address, block.header(), claimed)),
            }
        }
    }

    /// # Safety
    /// `kind` is what [`identify`](Self::identify) said of `address`, and nobody uses the block
    /// afterwards. In a hardened build it is full of poison, unless it is a mapping.
    #[inline]
    pub(crate) unsafe fn give(&self, home: Home, address: usize, kind: BlockKind) {
        // SAFETY: the caller gives up the block, and guarantees that it is of this `kind`.
        unsafe {
            match kind {
                BlockKind::Slab(class) => self.give_one(class, address),
                BlockKind::Fitted(size) => self.give_fitted(address, size),
                BlockKind::Mapping(_) => {
                    let given = self.large.give(home, address, self.source());
                    given.unwrap_or_else(|| Misuse::double_free(address, None).abort());
                    self.after_giving(kind.capacity());
                }
            }
        }
        self.budget.exempt().inspect(|exempt| exempt.change(kind.capacity(), 0));
    }

    /// # Safety
    /// As for [`give_many`](Self::give_many), of one block.
    #[inline(never)]
    pub(crate) unsafe fn give_one(&self, class: Class, address: usize) {
        // SAFETY: the caller gives up a block of this backend that suits `class`.
        unsafe { self.give_many(Home(None), class, &[Slot::new(address)]) };
        self.after_giving(class.size());
    }

    /// # Safety
    /// As for [`give_many`](Self::give_many), of one block of a medium class.
    #[inline(always)]
    pub(crate) unsafe fn give_medium(&self, home: Home, class: Class, address: usize) {
        // SAFETY: the caller gives up a block that suits a medium class, and so has a header.
        unsafe {
            if !self.post(home, address) {
                self.give_fitted(address, class.size());
            }
        }
    }

    /// # Safety
    /// As for [`give`](Self::give), of a block with a header and about `size` bytes.
    #[inline(never)]
    pub(crate) unsafe fn give_fitted(&self, address: usize, size: usize) {
        // SAFETY: the caller gives up a live block with a header, so its chunk is mapped and names its arena.
        unsafe {
            self.arenas.give_to(Chunk::around(address).shard(), |arena| self.give_to(arena, address, size))
        };
        self.after_giving(size);
    }

    /// Gives a block that is in no slab room for the `order` without copying, and tells where and what it then is.
    /// A block that shrinks stays where it is.
    ///
    /// # Safety
    /// `kind` is what `identify` said of `address`, and the caller gives up the bytes past the order's size, which is
    /// at most [`MAX_SIZE`]. A block that has a canary needs a new one afterwards.
    pub(crate) unsafe fn resize(
        &self,
        home: Home,
        address: usize,
        kind: BlockKind,
        order: Order,
    ) -> Option<(usize, BlockKind)> {
        // SAFETY: the caller owns a live block of this `kind`, and gives up the bytes that it loses.
        let resize = || unsafe {
            match kind {
                BlockKind::Slab(_) => None,
                BlockKind::Fitted(_) => {
                    let bytes = self.arenas.resize(home, Block::at(address), order, &self.budget)?;
                    Some((address, BlockKind::Fitted(bytes)))
                }
                BlockKind::Mapping(_) => {
                    let wanted = (order.size, order.align);
                    let bytes = self.large.resize(home, address, wanted, self.source())?;
                    Some((bytes.start, BlockKind::Mapping(bytes.len())))
                }
            }
        };
        let growth = order.size.saturating_sub(kind.capacity());
        let resized = self.counting_exempt(growth, resize, |(_, new)| [kind.capacity(), new.capacity()])?;
        match kind.capacity().checked_sub(resized.1.capacity()) {
            Some(freed) => self.after_giving(freed),
            None => self.keep_within_limit(),
        }
        Some(resized)
    }
}
