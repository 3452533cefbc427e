//! One chunk's state: mapping and unmapping it, and taking and freeing its pages.

use super::chunk::{CHUNK, Chunk, Head, LINE, Offsets, PAGE_WORD, page};
use super::chunk_map::ChunkMap;
use super::mapping::Mapping;
use super::pages::{PageBits, PageTable, PageWord, bytes_of, masks};
use super::records::{MAX_RECORD, Records};
use crate::hosted::common::budget::Budget;
use crate::hosted::common::ledger::Ledger;
use crate::hosted::common::node_tree::Node;
use crate::os::memory::{self, HUGE_PAGE};
use core::ops::Range;
use core::ptr::{self, NonNull};

/// It lies in the chunk, under the lock of the chunk's arena.
///
/// Invariants: the top is the start of a page in the room, or the room's end. Every page before the room or past
/// the top is clean in the table. Every record lies before the room.
pub(crate) struct ChunkState {
    pub(crate) chunk: Chunk,
    /// The length that the metadata is laid out for, and that the mapping may grow to.
    pub(crate) full_len: usize,
    /// The mapped addresses that hold no metadata. They are whole pages of the system.
    pub(crate) room: Range<usize>,
    /// Where the blocks end. No page past it was ever taken.
    pub(crate) top: usize,
    pub(crate) records: Records,
    /// A bit for each 2 MiB that may be a huge page.
    pub(super) huge: u32,
    table: NonNull<PageTable>,
}

// SAFETY: the table belongs to the state, and is not tied to a thread.
unsafe impl Send for ChunkState {}

pub(super) fn huge_bit(address: usize) -> u32 {
    1 << (address % CHUNK / HUGE_PAGE)
}

impl ChunkState {
    /// The bytes of metadata at the front of a chunk of `len` bytes.
    #[inline(never)]
    pub(crate) fn front(len: usize) -> usize {
        Offsets::of(len).records.end.next_multiple_of(memory::page_size())
    }

    #[inline(always)]
    pub(crate) fn node(chunk: Chunk) -> NonNull<Node<ChunkState>> {
        chunk.state_place()
    }

    /// Maps the first `len` bytes of a chunk for the arena of `shard`, with all its pages clean. `full_len` is a power
    /// of two, no more than [`CHUNK`], and `len` is more than its [`front`](Self::front).
    pub(crate) fn map(full_len: usize, len: usize, shard: usize, chunk_map: &ChunkMap) -> Option<Chunk> {
        debug_assert!(full_len.is_power_of_two() && Self::front(full_len) < len && full_len <= CHUNK);
        // All of it is mapped for a moment, which finds a place with room to grow.
        let (start, offsets) = (memory::reserve(full_len, CHUNK)?, Offsets::of(full_len));
        let len = len.next_multiple_of(memory::page_size());
        // SAFETY: the reservation is new and aligned, and its metadata is committed before it is written.
        unsafe {
            let len = if len < full_len && memory::truncate(start + len..start + full_len) {
                len
            } else {
                full_len
            };
            let room = start + Self::front(full_len)..start + len;
            memory::forbid_huge_pages(start..room.end);
            if !memory::commit(start..room.start) || chunk_map.insert(start, len, shard).is_none() {
                memory::unmap(start..room.end);
                return None;
            }
            let (chunk, records) =
                (Chunk::around(start), Records::starting_at(start + offsets.records.start));
            chunk.set_head(Head { shard, side_headers: offsets.side_headers });
            let table = NonNull::new_unchecked(Self::table_place(chunk, full_len));
            let state = ChunkState { chunk, full_len, top: room.start, room, records, huge: 0, table };
            Self::node(chunk).write(Node::new(state));
            Some(chunk)
        }
    }

    /// Notes that the system has been asked for huge pages at `pages`, which are whole huge pages past the top.
    pub(crate) fn note_huge_pages(&mut self, pages: Range<usize>) {
        debug_assert!(self.top <= pages.start && pages.end <= self.room.end);
        pages.step_by(HUGE_PAGE).for_each(|place| self.huge |= huge_bit(place));
    }

    /// Whether `address` may lie in a huge page.
    pub(crate) fn is_huge(&self, address: usize) -> bool {
        self.huge & huge_bit(address) != 0
    }

    fn table_place(chunk: Chunk, len: usize) -> *mut PageTable {
        let offsets = Offsets::of(len).page_table;
        let first = ptr::with_exposed_provenance_mut::<PageWord>(chunk.start() + offsets.start);
        ptr::slice_from_raw_parts_mut(first, offsets.len() / PAGE_WORD) as *mut PageTable
    }

    /// Whether the fields still describe `chunk`, of the arena of `shard`, which has `len` bytes mapped.
    pub(crate) fn is_of(&self, chunk: Chunk, len: usize, shard: usize) -> bool {
        if self.chunk != chunk || !self.full_len.is_power_of_two() || !(len..=CHUNK).contains(&self.full_len)
        {
            return false;
        }
        let Offsets { records, side_headers, .. } = Offsets::of(self.full_len);
        chunk.has_head(Head { shard, side_headers })
            && (records.start..=records.end).contains(&self.records.end().wrapping_sub(chunk.start()))
            && self.room == (chunk.start() + Self::front(self.full_len)..chunk.start() + len)
            && (self.room.start..=self.room.end).contains(&self.top)
            && ptr::eq(self.table.as_ptr(), Self::table_place(chunk, self.full_len))
    }

    /// Whether `address`, which may be anything, could be that of a slab's record.
    pub(crate) fn has_record_at(&self, address: usize) -> bool {
        let records = Offsets::of(self.full_len).records;
        address.is_multiple_of(LINE)
            && (records.start..=records.end - MAX_RECORD).contains(&address.wrapping_sub(self.chunk.start()))
    }

    /// Unmaps `chunk`, unless the system refuses, and tells how many bytes that were held went with it.
    ///
    /// # Safety
    /// It has no block, and nobody else can reach its state. On success nobody uses it afterwards.
    pub(crate) unsafe fn unmap(chunk: Chunk, chunk_map: &ChunkMap, budget: &Budget) -> Option<usize> {
        // SAFETY: the caller guarantees that the chunk is theirs alone. The state is read before it is unmapped.
        unsafe {
            let (state, shard) = (&Self::node(chunk).as_ref().value, chunk.shard());
            let choices: [fn(&PageWord) -> u64; 3] =
                [|word| word.taken, |word| word.dirty, |word| word.refused];
            let [taken, dirty, refused] = choices.map(|choose| state.count(choose));
            let bytes = state.bytes();
            chunk_map.remove(bytes.start);
            if !memory::unmap(bytes.clone()) {
                chunk_map.insert(bytes.start, bytes.len(), shard);
                return None;
            }
            budget.refund(taken);
            budget.change_dirty(dirty, 0);
            budget.change_refused(refused, 0);
            Some(taken + dirty)
        }
    }

    /// What a change of the mapping's length needs to know.
    pub(crate) fn mapping(&self) -> Mapping {
        Mapping { chunk: self.chunk, room: self.room.clone(), full_len: self.full_len }
    }

    /// The whole mapping.
    pub(crate) fn bytes(&self) -> Range<usize> {
        self.chunk.start()..self.room.end
    }

    #[inline(always)]
    pub(crate) fn pages(&self) -> &PageTable {
        // SAFETY: the table is the state's, which is borrowed.
        unsafe { self.table.as_ref() }
    }

    #[inline(always)]
    pub(super) fn words(&mut self) -> &mut [PageWord] {
        // SAFETY: the table is the state's, which is borrowed exclusively.
        unsafe { &mut self.table.as_mut().0 }
    }

    /// The bytes of the chosen pages, up to the top.
    pub(crate) fn count(&self, choose: impl Fn(&PageWord) -> u64) -> usize {
        self.pages().count(self.room.start..self.top.next_multiple_of(page()), &choose)
    }

    /// Whether the page of `address`, which is in the room, is one of the chosen.
    pub(crate) fn is(&self, address: usize, choose: impl Fn(&PageWord) -> u64) -> bool {
        masks(address / page() * page()..address / page() * page() + page())
            .any(|(word, mask)| self.pages().0.get(word).is_some_and(|word| choose(word) & mask != 0))
    }

    /// Whether `pages` are whole pages of the room, at least one, and all of them chosen.
    pub(super) fn are_all(&self, pages: &Range<usize>, choose: impl Fn(&PageWord) -> u64) -> bool {
        let is_in_room =
            self.room.start <= pages.start && pages.start < pages.end && pages.end <= self.room.end;
        is_in_room
            && (pages.start | pages.end).is_multiple_of(page())
            && masks(pages.clone()).all(|(word, mask)| {
                self.pages().0.get(word).is_some_and(|word| word.is_sound() && choose(word) & mask == mask)
            })
    }

    /// Takes `pages`, none of which is taken, if the limit and the system allow. Tells how many bytes were clean, and
    /// gives the longest run of those.
    #[inline(always)]
    pub(crate) fn occupy(
        &mut self,
        pages: Range<usize>,
        ledger: &mut Ledger,
        budget: &Budget,
    ) -> Option<(usize, Range<usize>)> {
        debug_assert!(self.are_all(&pages, |word| !word.taken));
        if let Some((word, mask)) =
            PageBits::of(&pages).only_word(self.words()).filter(|(word, mask)| word.is_reusable(*mask))
        {
            ledger.reuse(pages.end - pages.start, budget)?;
            word.reuse(mask);
            return Some((0, 0..0));
        }
        self.occupy_any(pages, ledger, budget)
    }

    #[inline(never)]
    fn occupy_any(
        &mut self,
        pages: Range<usize>,
        ledger: &mut Ledger,
        budget: &Budget,
    ) -> Option<(usize, Range<usize>)> {
        let (bits, mut are_all_reusable) = (PageBits::of(&pages), true);
        bits.each_word(self.words(), |word, mask| are_all_reusable &= word.is_reusable(mask));
        if are_all_reusable {
            ledger.reuse(pages.len(), budget)?;
            bits.each_word(self.words(), PageWord::reuse);
            return Some((0, 0..0));
        }
        let clean = self.pages().count(pages.clone(), &|word| !word.dirty);
        ledger.settle(budget);
        // SAFETY: the pages are in the chunk.
        let commit = || clean == 0 || unsafe { memory::commit(pages.clone()) };
        budget.spend(pages.len(), || commit().then_some(()))?;
        budget.change_dirty(pages.len() - clean, 0);
        budget.controller.count_fault(clean);
        let longest =
            || self.pages().runs(pages.clone(), PageWord::clean).max_by_key(Range::len).unwrap_or(0..0);
        let zero = if clean == pages.len() { pages.clone() } else { longest() };
        self.forget_dirty(pages, u64::MAX, budget);
        Some((clean, zero))
    }

    /// Makes `pages` taken or clean, as the bits of `taken` say.
    #[inline(never)]
    pub(super) fn forget_dirty(&mut self, pages: Range<usize>, taken: u64, budget: &Budget) {
        for (word, mask) in masks(pages) {
            let word = &mut self.words()[word];
            budget.change_refused(bytes_of(word.refused & mask), 0);
            word.taken |= taken & mask;
            word.dirty &= !mask;
            word.stale &= !mask;
            word.refused &= !mask;
        }
    }

    /// Makes `pages`, none of which is dirty, dirty. The caller must count them in the budget. If that `is_asked`, tells whether it
    /// leaves a long run of dirty pages among or near them.
    #[inline(always)]
    pub(crate) fn make_dirty(&mut self, pages: Range<usize>, is_asked: bool) -> bool {
        debug_assert!(self.are_all(&pages, |word| !word.dirty));
        let mut has_long_run = false;
        PageBits::of(&pages).each_word(self.words(), |word, mask| {
            (word.taken, word.dirty) = (word.taken & !mask, word.dirty | mask);
            has_long_run |= is_asked && word.has_long_run();
        });
        has_long_run
    }
}
