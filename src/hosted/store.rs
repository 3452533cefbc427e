//! All the memory that threads share: which source serves a request, and where a block came from.

use super::chunk::{CHUNK, Chunk, MAX_ALIGN};
use super::class::{Class, PAGE};
use super::ledger::Ledger;
use super::mappings::Mappings;
use super::pages::{Chunks, Pages};
use super::shards::Shards;
use super::slab::Slot;
use super::space::{Grant, Idle};
use crate::heap::misuse::Misuse;
use crate::os::Mutex;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A larger block gets a mapping of its own...
pub(super) const MAX_RUN: usize = 4 << 20;
/// ...unless there are this many already: Linux allows a process 65,530 by default.
pub(super) const MANY_MAPPINGS: usize = 4096;
/// The most that one chunk can serve, alignment included.
const MAX_IN_CHUNK: usize = CHUNK - Chunk::front(CHUNK / PAGE).next_multiple_of(1 << 20);
/// No system can serve a larger request, and none up to this overflows when it is rounded.
pub(super) const MAX_SIZE: usize = isize::MAX as usize - (1 << 20);
/// Memory goes back to the system once it has been idle for one or two of these.
const EPOCH_MS: u32 = 400;

/// A live block's kind.
#[derive(Clone, Copy)]
pub(super) enum Held {
    Small(Class),
    /// A run of this many bytes.
    Run(usize),
    /// A mapping with this many usable bytes.
    Mapping(usize),
}

impl Held {
    pub(super) fn class(self) -> Option<Class> {
        if let Held::Small(class) = self { Some(class) } else { None }
    }

    pub(super) fn capacity(self) -> usize {
        match self {
            Held::Small(class) => class.size(),
            Held::Run(bytes) | Held::Mapping(bytes) => bytes,
        }
    }
}

#[repr(C)]
pub(super) struct Store {
    /// When the epoch began, and a count that rises with each. Relaxed: they publish nothing.
    began: AtomicU32,
    epoch: AtomicU32,
    pub(super) ledger: Ledger,
    pub(super) mappings: Mutex<Mappings>,
    pub(super) shards: Shards,
    pub(super) pages: Pages,
}

impl Store {
    /// Makes an empty store, and leaves the large tables untouched.
    ///
    /// # Safety
    /// `place` is zeroed memory for a store that nobody else uses yet.
    pub(super) unsafe fn create(place: *mut Store, limit: usize, now: u32) {
        // SAFETY: the caller's promise. Zeros are right for the other fields.
        unsafe {
            (&raw mut (*place).began).write(AtomicU32::new(now));
            (&raw mut (*place).ledger).write(Ledger::new(limit));
            (&raw mut (*place).mappings).write(Mutex::new(Mappings::new()));
            (&raw mut (*place).pages.chunks).write(Mutex::new(Chunks::EMPTY));
        }
    }

    /// As [`Shards::take`].
    #[inline]
    pub(super) fn take_small(&self, shard: usize, class: Class, slots: &[Slot]) -> (usize, bool) {
        let taken = self.shards.take(shard, class, slots, &self.pages, &self.ledger);
        self.shed_excess();
        taken
    }

    /// # Safety
    /// As for [`Shards::give`].
    pub(super) unsafe fn give_small(&self, class: Class, slots: &[Slot]) -> usize {
        // SAFETY: the caller's promise.
        unsafe { self.shards.give(class, slots, &self.pages, &self.ledger) }
    }

    /// One block from no cache. `size` is from 1 to [`MAX_SIZE`].
    ///
    /// As a `last_resort`, a large block may come from the source that suits it less.
    pub(super) fn take(
        &self,
        shard: usize,
        (size, align): (usize, usize),
        zeroed: bool,
        last_resort: bool,
    ) -> Option<Grant> {
        if let Some(class) = Class::of(size, align) {
            let slot = [Slot::new(0)];
            let (left, is_zero) = self.take_small(shard, class, &slot);
            let dirty = if is_zero { 0 } else { class.size() };
            let grant = Grant::new(slot[0].load(Relaxed), class.size(), dirty);
            return (left == 0).then_some(Grant { is_small: true, ..grant });
        }
        let fits_chunk = align <= MAX_ALIGN && size + align <= MAX_IN_CHUNK;
        let run = || {
            fits_chunk.then(|| self.pages.take(size.div_ceil(PAGE), align.div_ceil(PAGE), &self.ledger))?
        };
        let mapping = || self.mappings.lock().take(size, align, zeroed, &self.ledger);
        let grant = if fits_chunk && (size <= MAX_RUN || self.mappings.lock().live_count >= MANY_MAPPINGS) {
            run().or_else(|| last_resort.then(mapping)?)
        } else {
            mapping().or_else(|| last_resort.then(run)?)
        };
        self.shed_excess();
        grant
    }

    /// What lies at `address`, which may be anything. A block in a cache passes for a live one.
    pub(super) fn identify(&self, address: usize, claimed: Option<usize>) -> Result<Held, Misuse> {
        let (double_free, foreign) =
            (Misuse::double_free(address, claimed), Misuse::foreign(address, claimed));
        if self.pages.atlas.len_around(address).is_none() {
            let mappings = self.mappings.lock();
            let was_ours = || mappings.was_freed(address) || self.pages.atlas.was_chunk(address);
            return mappings
                .capacity(address)
                .map(Held::Mapping)
                .ok_or_else(|| if was_ours() { double_free } else { foreign });
        }
        // SAFETY: the atlas has the chunk. It can go only if no block in it is live, which is misuse.
        let tag = unsafe { Chunk::around(address) }.tag(Chunk::page_of(address));
        match (tag.class(), tag.run_pages()) {
            (Some(class), _) => {
                // SAFETY: as above, and the tag was just read.
                unsafe { self.shards.expect_taken(address, class, tag, claimed) }.map(|()| Held::Small(class))
            }
            (_, Some(pages)) if address.is_multiple_of(PAGE) => Ok(Held::Run(pages * PAGE)),
            _ => Err(if self.pages.is_free(address) { double_free } else { foreign }),
        }
    }

    /// # Safety
    /// `held` is what [`identify`](Self::identify) said of `address`, and nobody uses the block
    /// afterwards. In a hardened build it is full of poison, unless it is a mapping.
    pub(super) unsafe fn give(&self, address: usize, held: Held) {
        // SAFETY: the caller's promise.
        let given = unsafe {
            match held {
                Held::Small(class) => {
                    self.give_small(class, &[Slot::new(address)]);
                    Some(())
                }
                Held::Run(_) => self.pages.give(address, &self.ledger),
                Held::Mapping(_) => self.mappings.lock().give(address, &self.ledger),
            }
        };
        given.unwrap_or_else(|| Misuse::double_free(address, None).abort());
    }

    /// Gives a run or a mapping room for `size` bytes without copying, and tells where it then is.
    ///
    /// # Safety
    /// `held` is what `identify` said of `address`, and the caller gives up the bytes past `size`, which
    /// is from 1 to [`MAX_SIZE`]. The build is not hardened.
    pub(super) unsafe fn resize(
        &self,
        address: usize,
        held: Held,
        size: usize,
        align: usize,
    ) -> Option<usize> {
        // SAFETY: the caller's promise.
        let resized = unsafe {
            match held {
                Held::Run(bytes) if size <= bytes.max(MAX_RUN) => self
                    .pages
                    .resize(address..address + bytes, size.div_ceil(PAGE), &self.ledger)
                    .map(|()| address),
                // A much smaller block moves, so that mappings stay few.
                Held::Mapping(bytes) if size >= bytes.min(MAX_RUN / 4) => {
                    self.mappings.lock().resize(address, size, align, &self.ledger)
                }
                _ => None,
            }
        };
        self.shed_excess();
        resized
    }

    /// Takes the pages past `size` bytes from a run or a mapping, and tells what the block then is.
    ///
    /// # Safety
    /// `held` is what `identify` said of `address`, and the caller gives up the bytes past `size`, which
    /// is from 1 to the block's capacity.
    pub(super) unsafe fn truncate(&self, address: usize, held: Held, size: usize) -> Held {
        let (pages, ledger) = (size.div_ceil(PAGE), &self.ledger);
        // SAFETY: the caller's promise. A mapping that shrinks stays where it is.
        let truncated = unsafe {
            match held {
                Held::Small(_) => None,
                Held::Run(bytes) => self
                    .pages
                    .resize(address..address + bytes, pages, ledger)
                    .map(|()| Held::Run(pages * PAGE)),
                Held::Mapping(_) => {
                    let mut mappings = self.mappings.lock();
                    mappings
                        .resize(address, size, 1, ledger)
                        .and_then(|same| mappings.capacity(same))
                        .map(Held::Mapping)
                }
            }
        };
        truncated.unwrap_or(held)
    }

    /// Gives the system all but the pages of live blocks.
    ///
    /// # Safety
    /// Nobody else uses the store, now or later.
    pub(super) unsafe fn dismantle(&self) {
        self.purge(Idle::All, usize::MAX);
        // SAFETY: the caller's promise.
        unsafe {
            self.mappings.lock().dismantle();
            self.pages.dismantle();
        }
    }

    #[inline]
    fn shed_excess(&self) {
        let excess = self.ledger.excess();
        if excess > 0 {
            // A little more than needed, so that the next request finds room.
            self.purge(Idle::Unrefused, excess + (self.ledger.limit() / 32).min(1 << 20));
        }
    }

    /// Gives about `wanted` idle bytes back to the system, and tells how many.
    #[cold]
    pub(super) fn purge(&self, which: Idle, wanted: usize) -> usize {
        let purged = self.mappings.lock().purge(which, wanted, &self.ledger);
        purged + self.pages.purge(which, wanted.saturating_sub(purged), &self.ledger)
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }

    /// Has every thread empty its cache when it next looks.
    pub(super) fn next_epoch(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }

    /// If the epoch is over, one caller starts the next, and is told what to purge.
    pub(super) fn end_epoch(&self, now: u32) -> Option<Idle> {
        let began = self.began.load(Relaxed);
        // A thread that read the clock just before another began the epoch gets a small negative age.
        let age = Some(now.wrapping_sub(began)).filter(|age| (EPOCH_MS..u32::MAX - 60_000).contains(age))?;
        self.began.compare_exchange(began, now, Relaxed, Relaxed).ok()?;
        self.next_epoch();
        // After a whole epoch with no call, everything idle is old.
        Some(if age >= 2 * EPOCH_MS { Idle::All } else { Idle::Stale })
    }
}
