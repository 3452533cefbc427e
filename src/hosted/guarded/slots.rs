//! Which of the pool's slots have blocks, and whether another block gets one.
//!
//! A freed block's slot waits behind all other free ones, so a late use still faults for long afterwards.

use super::record::{Record, State};
use super::report::{self, Act};
use super::stacks::{Stack, Stacks, Text};
use crate::hosted::chunks::chunk::CHUNK;
use crate::os::{self, memory};

/// The largest block that is guarded. Larger ones are few, and each would take much of what the pool may hold.
pub(super) const MAX_SIZE: usize = 32 << 10;
/// The most bytes of live blocks' pages. With pages of 4 KiB, at least as many slots then wait as are in use.
const MAX_LIVE: usize = 1 << 20;
/// Blocks that live long would fill the pool for good. So from each of these numbers of live bytes on, a block gets no slot if
/// a live one has that many innermost frames in common with it.
const LIKENESSES: [(usize, usize); 3] =
    [(MAX_LIVE / 8, usize::MAX), (MAX_LIVE / 2, 8), (MAX_LIVE / 4 * 3, 4)];
/// Most blocks of a program's start live for ever. So half of the pool opens only gradually, in this time.
const OPENING_MS: u32 = 8192;
pub(super) const MAX_SLOTS: usize = CHUNK / (2 * MAX_SIZE);

pub(super) fn slot_len() -> usize {
    2 * MAX_SIZE.max(memory::page_size())
}

/// Invariants: `sites` are not zero just for the slots that are live, or about to be. `live_bytes` is the sum of their pages.
/// `waiting` has each slot that is neither that, nor on its way back.
pub(super) struct Slots {
    /// A ring, from the slot that has waited longest.
    waiting: [u16; MAX_SLOTS],
    first_waiting: usize,
    waiting_count: usize,
    live_bytes: usize,
    /// When the pool was made, until it is wholly open.
    made_at: Option<u32>,
    /// For each of the [`LIKENESSES`], a hash of the stack that allocated each live block.
    sites: [[u32; MAX_SLOTS]; LIKENESSES.len()],
    pub(super) stacks: Stacks,
    pub(super) records: [Record; MAX_SLOTS],
}

impl Slots {
    /// Makes a value whose slots from `first` on are waiting.
    ///
    /// # Safety
    /// `place` is zeroed memory for one, which nobody else uses yet.
    pub(super) unsafe fn create(place: *mut Slots, stacks: Stacks, first: usize) {
        // SAFETY: the caller guarantees that `place` is zeroed and unshared. Zeros are valid for the other fields.
        unsafe {
            (&raw mut (*place).stacks).write(stacks);
            (&raw mut (*place).made_at).write(Some(os::now_ms()));
            (first..CHUNK / slot_len()).for_each(|slot| (*place).enqueue(slot));
        }
    }

    pub(super) fn has_room_for(&mut self, bytes: usize) -> bool {
        let age = self.made_at.map_or(OPENING_MS, |then| os::now_ms().wrapping_sub(then).min(OPENING_MS));
        self.made_at = self.made_at.filter(|_| age < OPENING_MS);
        self.live_bytes + bytes <= MAX_LIVE / 2 + MAX_LIVE / 2 / OPENING_MS as usize * age as usize
    }

    fn enqueue(&mut self, slot: usize) {
        self.waiting[(self.first_waiting + self.waiting_count) % MAX_SLOTS] = slot as u16;
        self.waiting_count += 1;
    }

    /// A slot for a block of that many `bytes` of pages, which has the stack `allocation`.
    pub(super) fn reserve(&mut self, bytes: usize, allocation: &Stack) -> Option<usize> {
        let hashes = LIKENESSES.map(|(_, depth)| allocation.hash(depth));
        let is_covered = (0..hashes.len())
            .any(|it| self.live_bytes >= LIKENESSES[it].0 && self.sites[it].contains(&hashes[it]));
        (self.waiting_count > 0 && self.has_room_for(bytes) && !is_covered).then_some(())?;
        let slot = usize::from(self.waiting[self.first_waiting % MAX_SLOTS]) % MAX_SLOTS;
        (self.first_waiting, self.waiting_count) = (self.first_waiting + 1, self.waiting_count - 1);
        self.sites.iter_mut().zip(hashes).for_each(|(sites, hash)| sites[slot] = hash);
        self.live_bytes += bytes;
        Some(slot)
    }

    pub(super) fn release(&mut self, slot: usize, bytes: usize) {
        self.sites.iter_mut().for_each(|sites| sites[slot] = 0);
        self.live_bytes -= bytes;
        self.enqueue(slot);
    }

    /// The record of the block that is nearest to `address`, in its slot or the next.
    pub(super) fn nearest(&mut self, address: usize) -> Option<&mut Record> {
        let near = self.records.iter_mut().skip(address % CHUNK / slot_len()).take(2);
        near.filter(|record| matches!(record.state, State::Live | State::Freed))
            .min_by_key(|it| it.distance_to(address))
    }

    /// The report of an `act` at `address`, unless no block has been near there.
    pub(super) fn describe(&mut self, act: Act, address: usize, stack: &Stack) -> Option<Text> {
        let (record, mut text) = (self.nearest(address)?.clone(), Text::default());
        _ = report::write(&mut text, (act, address, stack), &record, &self.stacks);
        Some(text)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::os::fault::SpareStack;
    use crate::os::test_seam;
    use std::vec::Vec;

    #[test]
    fn blocks_that_stay_leave_room_for_others_and_a_freed_slot_waits_longest() {
        test_seam::stop_clock(0);
        let mut room = std::boxed::Box::<Slots>::new_zeroed();
        // SAFETY: the memory is zeroed, and is then made a value.
        let mut slots = unsafe {
            Slots::create(room.as_mut_ptr(), Stacks::new(SpareStack::new().unwrap()), 0);
            room.assume_init()
        };
        let bytes = MAX_LIVE / 16;
        let mut granted = |stack: &dyn Fn(u64) -> [u64; 9]| -> Vec<usize> {
            (0..50).filter_map(|number| slots.reserve(bytes, &Stack::of(&stack(number)))).collect()
        };
        let differing_at = |depth: usize| {
            move |number: u64| core::array::from_fn(|at| if at == depth { 9 + number } else { 1 })
        };
        assert_eq!(
            [granted(&|_| [1; 9]).len(), granted(&differing_at(8)).len(), granted(&differing_at(7)).len()],
            [2, 6, 0]
        );
        test_seam::stop_clock(OPENING_MS);
        assert_eq!([granted(&differing_at(7)).len(), granted(&differing_at(3)).len()], [4, 4]);
        slots.release(3, bytes);
        let mut next = || slots.reserve(bytes, &Stack::of(&[2])).inspect(|&slot| slots.release(slot, bytes));
        assert_eq!(core::iter::from_fn(&mut next).position(|slot| slot == 3), Some(CHUNK / slot_len() - 16));
    }
}
