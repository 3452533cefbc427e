//! The pool: a range of addresses in which only the pages of live blocks can be touched.
//!
//! ```text
//! [ tags | the pool's own fields | slot | slot | ... ]
//! slot:  [ room for a block, which ends at the guard | guard ]
//! ```
//!
//! It is aligned as a chunk is, so that a free which has only an address reads one of its tags. Those name no class.

use super::record::{self, Record, State, pages_of};
use super::report::Act;
use super::slots::{MAX_SIZE, MAX_SLOTS, Slots, slot_len};
use super::stacks::Stacks;
use crate::hosted::chunks::chunk::{CHUNK, Chunk, SLAB, TAGS, Tag};
use crate::os::fault::{self, Access, SpareStack};
use crate::os::{Guard, Hold, Mutex, Taker, memory, wait};
use crate::support::misuse::Misuse;
use crate::unwind::Registers;
use core::ops::Range;
use core::ptr;

const FIELDS: usize = TAGS + CHUNK / SLAB * size_of::<Tag>();

/// The bytes that the tags and the fields take.
fn front_len() -> usize {
    (FIELDS + size_of::<Pool>()).next_multiple_of(memory::page_size())
}

/// Its lock is the last in the order, and is open for each change of the pages.
#[repr(C)]
pub(in crate::hosted) struct Pool {
    slots: Mutex<Slots>,
}

impl Pool {
    /// Maps an empty pool, and gives its start.
    pub(super) fn map() -> Option<usize> {
        let (spare, start) = (SpareStack::new()?, memory::reserve_inaccessible(CHUNK, CHUNK)?);
        // SAFETY: the mapping is new and aligned, and its front is made accessible before it is written. It is zeroed.
        unsafe {
            if !memory::make_accessible(start..start + front_len()) {
                memory::unmap(start..start + CHUNK);
                return None;
            }
            memory::forbid_huge_pages(start..start + front_len());
            (start..start + CHUNK)
                .step_by(SLAB)
                .for_each(|place| Chunk::around(start).set_tag(place, Tag::GUARDED));
            let slots = Mutex::value_at(ptr::with_exposed_provenance_mut::<Mutex<Slots>>(start + FIELDS));
            // One slot stays empty, so that no block lies right behind the fields.
            Slots::create(slots, Stacks::new(spare), front_len().div_ceil(slot_len()) + 1);
        }
        Some(start)
    }

    /// # Safety
    /// `address` is in a pool, whose making happened before this call.
    pub(in crate::hosted) unsafe fn around(address: usize) -> &'static Pool {
        // SAFETY: the caller guarantees that this is a pool, and one that is in use is never unmapped.
        unsafe { &*ptr::with_exposed_provenance((address & !(CHUNK - 1)) + FIELDS) }
    }

    pub(in crate::hosted) fn start(&self) -> usize {
        ptr::from_ref(self).addr() - FIELDS
    }

    /// What `fork` must hold.
    pub(in crate::hosted) fn lock_for_fork(&self) -> &dyn Hold {
        &self.slots
    }

    /// The slots, unless this is a signal handler that has interrupted a call that has them.
    fn lock(&self) -> Option<Guard<'_, Slots>> {
        (!self.slots.is_taken_by(Taker::ThisCall)).then(|| self.slots.lock())
    }

    pub(in crate::hosted) fn suits(size: usize, align: usize) -> bool {
        (1..=MAX_SIZE).contains(&size) && align <= memory::page_size()
    }

    /// A zeroed block for the allocator with the id `owner`, unless the pool is full or busy. It [`suits`](Self::suits) the pool.
    #[inline(never)]
    pub(in crate::hosted) fn allocate(&self, size: usize, align: usize, owner: usize) -> Option<usize> {
        let (padded, mut slots) = (size.next_multiple_of(align), self.slots.try_lock()?);
        let bytes = padded.next_multiple_of(memory::page_size());
        slots.has_room_for(bytes).then_some(())?;
        // SAFETY: the registers are those of this function.
        let allocation = unsafe { slots.stacks.take(&Registers::here()) };
        let slot = slots.reserve(bytes, &allocation)?;
        let start = self.start() + slot * slot_len() + slot_len() / 2 - padded;
        let block = start..start + size;
        // SAFETY: the pages are those of a slot that is reserved for this call.
        let is_ready = slots.unlocked(|| unsafe {
            fault::take_over();
            memory::make_accessible(pages_of(&block)) && (record::fill_margins(&block), true).1
        });
        if !is_ready {
            slots.release(slot, bytes);
            return None;
        }
        slots.records[slot] =
            Record { state: State::Live, is_reported: false, owner, block, allocation, free: allocation };
        Some(start)
    }

    /// Ends the program with the report of an `act` at `address`.
    #[inline(never)]
    fn abort(mut slots: Guard<'_, Slots>, act: Act, address: usize) -> ! {
        // SAFETY: the registers are those of this function.
        let stack = unsafe { slots.stacks.take(&Registers::here()) };
        let text = slots.describe(act, address, &stack);
        drop(slots);
        fault::tell(text.unwrap_or_else(|| Misuse::foreign(address, None).abort()).0);
        std::process::abort()
    }

    /// The slots, and the number and the bytes of the live block of `owner` at `address`. It ends the program if there is no
    /// such block.
    fn expect_live(&self, address: usize, owner: usize) -> Option<(Guard<'_, Slots>, usize, Range<usize>)> {
        let (slots, slot) = (self.lock()?, address % CHUNK / slot_len() % MAX_SLOTS);
        let record = &slots.records[slot];
        if (record.state, record.block.start, record.owner) != (State::Live, address, owner) {
            Self::abort(slots, Act::Call, address);
        }
        let block = record.block.clone();
        Some((slots, slot, block))
    }

    pub(in crate::hosted) fn size_of(&self, address: usize, owner: usize) -> Option<usize> {
        self.expect_live(address, owner).map(|(.., block)| block.len())
    }

    /// Frees the block at `address`, and gives its size. `claimed` is no more than that, or the program ends. A signal handler
    /// that has interrupted a call frees nothing.
    ///
    /// # Safety
    /// Nobody uses the block afterwards.
    #[inline(never)]
    pub(in crate::hosted) unsafe fn free(
        &self,
        address: usize,
        claimed: usize,
        owner: usize,
    ) -> Option<usize> {
        let (mut slots, slot, block) = self.expect_live(address, owner)?;
        if claimed > block.len() {
            drop(slots);
            Misuse::wrong_size(address, claimed, block.len()).abort();
        }
        // SAFETY: the block is live until its pages are closed, and the caller gives it up. The registers are those of this
        // function.
        unsafe {
            if let Some(damaged) = record::find_damage(&block) {
                Self::abort(slots, Act::EarlierWrite, damaged);
            }
            let free = slots.stacks.take(&Registers::here());
            (slots.records[slot].state, slots.records[slot].free) = (State::Freed, free);
            let is_closed = slots.unlocked(|| {
                fault::take_over();
                memory::make_inaccessible(pages_of(&block))
            });
            // Pages that the system has left as they were are neither zeroed nor guarded, so their slot is not used again.
            if is_closed {
                slots.release(slot, pages_of(&block).len());
            }
        }
        Some(block.len())
    }

    /// Reports a fault, if it is in the pool and near a block.
    pub(super) fn explain(&self, access: &Access) {
        if access.address & !(CHUNK - 1) != self.start() {
            return;
        }
        fault::with_room(&mut || {
            // The thread that has the lock may be stopped for good, or be this one.
            let attempt = |round: u32| self.slots.try_lock().or_else(|| (wait::pause(round), None).1);
            let Some(mut slots) = (0..2 * wait::BRIEF).find_map(attempt) else { return };
            if slots
                .nearest(access.address)
                .is_none_or(|record| core::mem::replace(&mut record.is_reported, true))
            {
                return;
            }
            // SAFETY: the registers are those of the function that this handler has interrupted.
            let stack = unsafe { slots.stacks.take(&Registers::interrupted(access.registers)) };
            let act =
                access.is_write.map_or(Act::Access, |is_write| if is_write { Act::Write } else { Act::Read });
            let text = slots.describe(act, access.address, &stack);
            drop(slots);
            text.into_iter().for_each(|text| fault::tell(text.0));
        });
    }
}
