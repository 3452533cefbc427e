//! Slabs: spans of 16 KiB cut into blocks of one class, which have no headers. A record has a bitmap of the free ones.
//!
//! Blocks are handed out in address order, however they came back.

use crate::hosted::arena::heap::Arena;
use crate::hosted::chunks::chunk::{CHUNK, Chunk, LINE, SLAB, Tag};
use crate::hosted::chunks::records::MAX_RECORD;
use crate::hosted::common::grant::Slot;
use crate::hosted::common::size_class::{Class, SMALL_COUNT};
use crate::support::misuse::Misuse;
use crate::support::sync::AtomicUsize;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

const BITS: usize = usize::BITS as usize;

/// The bitmap follows it, with a bit set for each free block.
///
/// Invariants: `free` is the number of bits that are set, and no bit past the last block is. The tag at the slab's
/// place leads to this record. While the slab is in a ring, its links are mutual.
#[repr(C, align(8))]
struct Record {
    /// The neighbours in a ring of slabs that have free blocks.
    next: Slab,
    previous: Slab,
    /// The first block, from the chunk's start.
    offset: u32,
    free: u32,
}

/// The shape of a class's slabs.
#[derive(Clone, Copy)]
pub(crate) struct Cut {
    size: u16,
    blocks: u16,
    /// 2³² divided by the size, rounded up.
    reciprocal: u32,
}

static CUTS: [Cut; SMALL_COUNT] = {
    let (mut cuts, mut index) = ([Cut { size: 0, blocks: 0, reciprocal: 0 }; SMALL_COUNT], 1);
    while index < SMALL_COUNT {
        let size = Class::size_at(index);
        // The next block has a side header, so all of the span is for blocks.
        let (blocks, reciprocal) = (SLAB / size, (1u64 << 32).div_ceil(size as u64) as u32);
        cuts[index] = Cut { size: size as u16, blocks: blocks as u16, reciprocal };
        assert!(cuts[index].record_len() <= MAX_RECORD);
        index += 1;
    }
    cuts
};

impl Cut {
    /// `class` is small.
    #[inline(always)]
    pub(crate) fn of(class: Class) -> Cut {
        CUTS[class.index().min(SMALL_COUNT - 1)]
    }

    #[inline(always)]
    pub(crate) fn size(self) -> usize {
        self.size.into()
    }

    #[inline(always)]
    pub(crate) const fn blocks(self) -> usize {
        self.blocks as usize
    }

    /// The blocks of a *row*: the fewest that fill whole cache lines. Rows of a new slab share no line.
    #[inline(always)]
    pub(crate) fn row(self) -> usize {
        LINE >> self.size.trailing_zeros().min(LINE.ilog2())
    }

    /// How many of a class's `free` blocks it can spare. It keeps two slabs' worth, or an eighth of `slabs` if more:
    /// the live blocks of a steady class vary by about that, and it would cut new slabs as fast as they were split.
    pub(super) fn surplus(self, free: usize, slabs: usize) -> usize {
        free.saturating_sub(self.blocks() * (slabs / 8).max(2))
    }

    const fn words(self) -> usize {
        self.blocks().div_ceil(BITS)
    }

    const fn record_len(self) -> usize {
        size_of::<Record>() + self.words() * size_of::<usize>()
    }

    /// The number of the block that starts `offset` bytes into a slab. For other offsets it is that or the next.
    #[inline(always)]
    fn number_at(self, offset: usize) -> usize {
        ((offset as u64 * u64::from(self.reciprocal)) >> 32) as usize
    }

    /// The number of the block at `address`, if one starts there.
    #[inline]
    pub(crate) fn block_at(self, address: usize) -> Option<usize> {
        Some(self.number_at(address % SLAB))
            .filter(|&block| block < self.blocks() && block * self.size() == address % SLAB)
    }
}

/// A slab, by its record. The handle is used only under the lock of the slab's bin, or once the slab is split, of its
/// arena. Only [`is_free`](Self::is_free) and [`has_free`](Self::has_free) need no lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slab(NonNull<Record>);

// SAFETY: the record is not tied to a thread.
unsafe impl Send for Slab {}

impl Slab {
    /// # Safety
    /// `tag` is a slab's in `chunk`, and the handle is used only under the lock that [`Slab`] names.
    #[inline(always)]
    pub(crate) unsafe fn of(chunk: Chunk, tag: Tag) -> Slab {
        // SAFETY: a record is not at null.
        Slab(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(tag.record(chunk))) })
    }

    /// Cuts a span into free blocks, for a bin of `shard`.
    ///
    /// # Safety
    /// `start` has just come from the arena's `take_slab`, and the bin's lock is held.
    pub(super) unsafe fn create(arena: &mut Arena, start: usize, class: Class, shard: usize) -> Slab {
        let cut = Cut::of(class);
        // SAFETY: the caller guarantees that the span is a new slab's in `arena`, so its chunk has room for the record.
        unsafe {
            let chunk = Chunk::around(start);
            let tag = Tag::whole(class, shard, arena.state_mut(start).records.take(cut.record_len()));
            debug_assert!(start.is_multiple_of(SLAB) && arena.state(start).has_record_at(tag.record(chunk)));
            let (slab, offset) = (Slab::of(chunk, tag), (start % CHUNK) as u32);
            slab.0.write(Record { next: slab, previous: slab, offset, free: cut.blocks.into() });
            for word in 0..cut.words() {
                slab.word(word)
                    .store(usize::MAX >> ((word + 1) * BITS).saturating_sub(cut.blocks()), Relaxed);
            }
            chunk.set_tag(start, tag);
            arena.in_slabs += cut.blocks() * cut.size();
            slab
        }
    }

    /// Gives up the tag and the record. What is left of the span is the caller's to free.
    ///
    /// # Safety
    /// The slab is the arena's, is in no ring and has no live block. The handle is not used afterwards.
    pub(super) unsafe fn dissolve(self, arena: &mut Arena, cut: Cut) {
        debug_assert!(
            self.is_tagged() && self.is_sound(cut, self.start()) && self.free_count() == cut.blocks()
        );
        self.chunk().set_tag(self.start(), Tag::NONE);
        // SAFETY: the caller guarantees that the slab is this arena's, and that its record is not used afterwards.
        unsafe { arena.state_mut(self.address()).records.give(self.address(), cut.record_len()) };
    }

    /// The record's address.
    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0.addr().get()
    }

    #[inline(always)]
    pub(super) fn chunk(self) -> Chunk {
        // SAFETY: a chunk stays mapped while it has a slab.
        unsafe { Chunk::around(self.address()) }
    }

    /// The address of the first block.
    #[inline(always)]
    pub(crate) fn start(self) -> usize {
        self.chunk().start().wrapping_add(self.with(|it| it.offset) as usize)
    }

    #[inline(always)]
    fn with<T>(self, work: impl FnOnce(&mut Record) -> T) -> T {
        // SAFETY: the handle is used only under the record's lock. No `work` reaches a record another way.
        work(unsafe { &mut *self.0.as_ptr() })
    }

    /// Relaxed: the bitmap is written under a lock. A thread that reads it with none asks about its own block, or for a hint.
    ///
    /// # Safety
    /// `word` is one of the bitmap's.
    #[inline(always)]
    unsafe fn word(&self, word: usize) -> &AtomicUsize {
        // SAFETY: the caller guarantees that the word is in the bitmap, whose memory is only ever used as atomics.
        unsafe { &*self.0.as_ptr().add(1).cast::<AtomicUsize>().add(word) }
    }

    #[inline(always)]
    pub(crate) fn free_count(self) -> usize {
        self.with(|it| it.free) as usize
    }

    pub(crate) fn next(self) -> Slab {
        self.with(|it| it.next)
    }

    pub(crate) fn previous(self) -> Slab {
        self.with(|it| it.previous)
    }

    /// Puts the slab, which is in no ring, last in the ring that starts at `head`.
    #[inline]
    pub(super) fn link(self, head: &mut Option<Slab>) {
        let (next, previous) = head.map_or((self, self), |head| (head, head.previous()));
        self.with(|it| (it.next, it.previous) = (next, previous));
        next.with(|it| it.previous = self);
        previous.with(|it| it.next = self);
        *head = Some(next);
    }

    /// Takes the slab out of the ring that starts at `head`.
    #[inline]
    pub(super) fn unlink(self, head: &mut Option<Slab>) {
        let (next, previous) = (self.next(), self.previous());
        debug_assert!(head.is_some() && next.previous() == self && previous.next() == self);
        next.with(|it| it.previous = previous);
        previous.with(|it| it.next = next);
        if *head == Some(self) {
            *head = Some(next).filter(|&next| next != self);
        }
    }

    /// Fills `slots` from the end, lowest address last, as far as the free blocks go. Gives the slots left over.
    #[inline]
    pub(super) fn take(self, cut: Cut, slots: &[Slot]) -> usize {
        debug_assert!(self.is_whole() && self.is_sound(cut, self.start()));
        let count = self.free_count().min(slots.len());
        let (size, left) = (cut.size(), slots.len() - count);
        let (mut word, mut unfilled) = (0, &slots[left..]);
        while !unfilled.is_empty() {
            // SAFETY: the bitmap has a bit set for each slot that is to be filled, so the search ends within it.
            let (place, base) = (unsafe { self.word(word) }, self.start() + word * BITS * size);
            let mut bits = place.load(Relaxed);
            if let Some((rest, all)) = unfilled.split_last_chunk::<BITS>().filter(|_| bits == usize::MAX) {
                // A new slab is handed out with no search.
                all.as_chunks::<8>().0.iter().rev().enumerate().for_each(|(number, group)| {
                    (0..8).for_each(|at| group[7 - at].store(base + (8 * number + at) * size, Relaxed));
                });
                (bits, unfilled) = (0, rest);
            }
            while let Some((slot, rest)) = unfilled.split_last().filter(|_| bits != 0) {
                slot.store(base + bits.trailing_zeros() as usize * size, Relaxed);
                (bits, unfilled) = (bits & (bits - 1), rest);
            }
            place.store(bits, Relaxed);
            word += 1;
        }
        self.with(|it| it.free -= count as u32);
        left
    }

    /// Marks free the blocks at the front of `slots` that are this slab's, and tells how many. The first must be one. It
    /// ends the program if a block was free already.
    #[inline(never)]
    pub(super) fn give(self, cut: Cut, slots: &[Slot]) -> usize {
        let first = slots.first().map_or(0, |slot| slot.load(Relaxed));
        let (start, len) = (first & !(SLAB - 1), cut.blocks() * cut.size());
        debug_assert!(self.start() == start && self.is_tagged());
        // SAFETY: the callers give the number of a word that has a block.
        let word = |number: usize| unsafe { self.word(number) };
        // The bits of one word are gathered, so that a run of neighbours writes it once.
        let (mut number, mut bits, mut rest) = (0, word(0).load(Relaxed), slots);
        while let [slot, others @ ..] = rest
            && let offset = slot.load(Relaxed).wrapping_sub(start)
            && offset < len
        {
            let block = cut.number_at(offset);
            if block / BITS != number {
                word(number).store(bits, Relaxed);
                (number, bits) = (block / BITS, word(block / BITS).load(Relaxed));
            }
            if bits >> (block % BITS) & 1 != 0 {
                Misuse::double_free(start + offset, None).abort();
            }
            (bits, rest) = (bits | 1 << (block % BITS), others);
        }
        word(number).store(bits, Relaxed);
        let given = slots.len() - rest.len();
        if given == 0 {
            Misuse::foreign(first, None).abort();
        }
        self.with(|it| it.free += given as u32);
        given
    }

    pub(crate) fn block(self, cut: Cut, block: usize) -> Range<usize> {
        self.start() + block * cut.size()..self.start() + (block + 1) * cut.size()
    }

    #[inline]
    pub(crate) fn is_free(self, cut: Cut, block: usize) -> bool {
        // SAFETY: the bitmap has a bit for each block.
        block < cut.blocks() && unsafe { self.word(block / BITS) }.load(Relaxed) >> (block % BITS) & 1 != 0
    }

    /// Whether at least `least` blocks are free, as far as can be told with no lock.
    pub(super) fn has_free(self, cut: Cut, least: usize) -> bool {
        // SAFETY: the words are the bitmap's.
        let words = (0..cut.words()).map(|word| unsafe { self.word(word) }.load(Relaxed));
        let mut free = 0;
        words.filter(|&bits| bits != 0).any(|bits| {
            free += bits.count_ones() as usize;
            free >= least
        })
    }

    /// The first block from number `from` on that is free, or that is not.
    pub(super) fn find_from(self, cut: Cut, from: usize, is_free: bool) -> Option<usize> {
        let found = (from / BITS..cut.words()).find_map(|word| {
            // SAFETY: the word is one of the bitmap's.
            let bits = unsafe { self.word(word) }.load(Relaxed) ^ if is_free { 0 } else { usize::MAX };
            let bits = bits & usize::MAX << from.saturating_sub(word * BITS);
            (bits != 0).then(|| word * BITS + bits.trailing_zeros() as usize)
        });
        found.filter(|&block| block < cut.blocks())
    }

    /// Whether the tag at the slab's place leads to this record.
    fn is_tagged(self) -> bool {
        self.chunk().tag(self.start()).record(self.chunk()) == self.address()
    }

    /// Whether it has neither been split nor dissolved.
    pub(super) fn is_whole(self) -> bool {
        self.is_tagged() && self.chunk().tag(self.start()).label().class().is_some()
    }

    /// Whether the record agrees with the bitmap, and is that of a slab at `start`.
    pub(crate) fn is_sound(self, cut: Cut, start: usize) -> bool {
        // SAFETY: the words are the bitmap's.
        let word = |word: usize| unsafe { self.word(word) }.load(Relaxed);
        self.start() == start
            && word(cut.words() - 1).leading_zeros() as usize >= cut.blocks().wrapping_neg() % BITS
            && (0..cut.words()).map(|number| word(number).count_ones() as usize).sum::<usize>()
                == self.free_count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_block_is_found_from_its_offset() {
        for cut in Class::all_small().map(Cut::of) {
            assert!(cut.number_at(cut.blocks() * cut.size() - 1) < cut.words() * BITS);
            assert!((0..cut.blocks()).all(|block| cut.block_at(block * cut.size()) == Some(block)));
        }
    }
}
