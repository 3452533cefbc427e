//! Slabs: runs of pages cut into blocks of one class, with a bitmap of the free ones.
//!
//! Blocks are handed out in address order, however they came back.

use crate::hosted::common::size_class::{Class, PAGE};
use crate::hosted::pages::chunk::{CHUNK, Chunk, Tag};
use crate::hosted::pages::placer::DESCRIPTOR;
use crate::support::misuse::Misuse;
use core::mem::offset_of;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Holds a block's address on its way between a slab and a cache. Relaxed: only its owner writes it, and
/// other threads read it for statistics alone.
pub(crate) type Slot = AtomicUsize;

const BITS: usize = u64::BITS as usize;
const SHORT_WORDS: usize = 4;

#[repr(C)]
struct Descriptor {
    /// A bit is set for each free block. Classes with more blocks use the page's long bitmap.
    short_bitmap: [u64; SHORT_WORDS],
    /// The neighbours in a ring of slabs that have free blocks.
    next: Slab,
    previous: Slab,
    /// Where the bitmap is, from the chunk's start.
    bitmap: u32,
    free: u16,
    /// The blocks from this one on are zero.
    fresh: u16,
}
const _: () = assert!(size_of::<Descriptor>() <= DESCRIPTOR);

/// A slab, by its descriptor. The handle is used only under the lock of the slab's bin, or by the one
/// thread that has taken the slab out of all bins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slab(NonNull<Descriptor>);

// SAFETY: the descriptor is not tied to a thread.
unsafe impl Send for Slab {}

impl Slab {
    /// # Safety
    /// A slab starts at `page`, and the handle is used as the type says.
    #[inline(always)]
    pub(crate) unsafe fn at(chunk: Chunk, page: usize) -> Slab {
        // SAFETY: a cell is not at null.
        Slab(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(chunk.cell(page))) })
    }

    /// Cuts a run into free blocks. `tag` gives each page's tag from its number within the slab.
    ///
    /// # Safety
    /// A run of the class's pages, ours alone, is at `start` in a chunk of `chunk_len` bytes.
    pub(crate) unsafe fn create(
        start: usize,
        chunk_len: usize,
        class: Class,
        is_zero: bool,
        tag: impl Fn(usize) -> Tag,
    ) -> Slab {
        let (first, blocks) = (Chunk::page_of(start), class.blocks());
        // SAFETY: the run's first cell and its first long bitmap go with the run.
        unsafe {
            let chunk = Chunk::around(start);
            let slab = Slab::at(chunk, first);
            slab.0.write(Descriptor {
                short_bitmap: [0; SHORT_WORDS],
                next: slab,
                previous: slab,
                bitmap: Self::bitmap_offset(chunk, first, chunk_len, class),
                free: blocks as u16,
                fresh: if is_zero { 0 } else { blocks as u16 },
            });
            for word in 0..blocks.div_ceil(BITS) {
                slab.word(word).write(u64::MAX >> ((word + 1) * BITS).saturating_sub(blocks));
            }
            (0..class.pages()).for_each(|back| chunk.set_tag(first + back, tag(back)));
            slab
        }
    }

    fn bitmap_offset(chunk: Chunk, page: usize, chunk_len: usize, class: Class) -> u32 {
        let is_short = class.blocks() <= SHORT_WORDS * BITS;
        let short = chunk.cell(page) + offset_of!(Descriptor, short_bitmap);
        (if is_short { short } else { chunk.long_bitmap(page, chunk_len / PAGE) } % CHUNK) as u32
    }

    /// Makes the slab a plain run again.
    pub(crate) fn dissolve(self, class: Class) {
        (1..class.pages()).for_each(|back| self.chunk().set_tag(self.page() + back, Tag::NONE));
        self.chunk().set_tag(self.page(), Tag::run(class.pages()));
    }

    /// The descriptor's address.
    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.0.addr().get()
    }

    #[inline(always)]
    fn chunk(self) -> Chunk {
        // SAFETY: a chunk stays mapped while it has a slab.
        unsafe { Chunk::around(self.address()) }
    }

    #[inline(always)]
    fn page(self) -> usize {
        Chunk::page_of_cell(self.address())
    }

    /// The address of the first block.
    #[inline(always)]
    pub(crate) fn start(self) -> usize {
        self.chunk().start() + self.page() * PAGE
    }

    #[inline(always)]
    fn with<T>(self, work: impl FnOnce(&mut Descriptor) -> T) -> T {
        // SAFETY: see the type. No `work` reaches a descriptor or a bitmap another way.
        work(unsafe { &mut *self.0.as_ptr() })
    }

    #[inline(always)]
    fn word(self, word: usize) -> *mut u64 {
        ptr::with_exposed_provenance_mut(
            self.chunk().start() + self.with(|it| it.bitmap) as usize + word * size_of::<u64>(),
        )
    }

    #[inline(always)]
    pub(crate) fn free_count(self) -> usize {
        self.with(|it| it.free).into()
    }

    pub(crate) fn next(self) -> Slab {
        self.with(|it| it.next)
    }

    pub(crate) fn previous(self) -> Slab {
        self.with(|it| it.previous)
    }

    /// Puts the slab, which is in no ring, last in the ring that starts at `head`.
    #[inline]
    pub(crate) fn link(self, head: &mut Option<Slab>) {
        let (next, previous) = head.map_or((self, self), |head| (head, head.previous()));
        self.with(|it| (it.next, it.previous) = (next, previous));
        next.with(|it| it.previous = self);
        previous.with(|it| it.next = self);
        *head = Some(next);
    }

    /// Takes the slab out of the ring that starts at `head`.
    #[inline]
    pub(crate) fn unlink(self, head: &mut Option<Slab>) {
        let (next, previous) = (self.next(), self.previous());
        next.with(|it| it.previous = previous);
        previous.with(|it| it.next = next);
        if *head == Some(self) {
            *head = Some(next).filter(|&next| next != self);
        }
    }

    /// Fills `slots` from the end, lowest address last, as far as the free blocks go. Gives the slots
    /// left over, and whether the blocks are known to be zero.
    #[inline]
    pub(crate) fn take(self, class: Class, slots: &[Slot]) -> (usize, bool) {
        let count = self.free_count().min(slots.len());
        let (size, left) = (class.size(), slots.len() - count);
        let (mut word, mut base, mut block) = (self.word(0), 0, 0);
        // SAFETY: the bitmap has `count` bits set, so the search for each ends within it.
        unsafe {
            let (start, mut bits) = (self.start(), *word);
            for slot in slots[left..].iter().rev() {
                while bits == 0 {
                    *word = 0;
                    (word, base) = (word.add(1), base + BITS);
                    bits = *word;
                }
                block = base + bits.trailing_zeros() as usize;
                bits &= bits - 1;
                slot.store(start + block * size, Relaxed);
            }
            *word = bits;
        }
        self.with(|it| {
            let is_zero = block + 1 >= usize::from(it.fresh) + count;
            (it.free, it.fresh) = (it.free - count as u16, it.fresh.max(block as u16 + 1));
            (left, is_zero)
        })
    }

    /// Marks free the blocks at the front of `slots` that are this slab's, and tells how many. The first
    /// must be one. It ends the program if a block was free already.
    #[inline(always)]
    pub(crate) fn give(self, class: Class, slots: &[Slot]) -> usize {
        let (start, len, bitmap) = (self.start(), class.blocks() * class.size(), self.word(0));
        let offsets = slots.iter().map(|slot| slot.load(Relaxed).wrapping_sub(start));
        let given = offsets.take_while(|&offset| offset < len).fold(0, |given, offset| {
            let block = class.block_at(offset);
            // SAFETY: the offset is within the blocks, so the number is within the bitmap's words.
            let word = unsafe { &mut *bitmap.add(block / BITS) };
            if *word & 1 << (block % BITS) != 0 {
                Misuse::double_free(start + offset, None).abort();
            }
            *word |= 1 << (block % BITS);
            given + 1
        });
        if given == 0 {
            Misuse::foreign(slots.first().map_or(0, |slot| slot.load(Relaxed)), None).abort();
        }
        self.with(|it| it.free += given as u16);
        given
    }

    /// The number of the block at `address`, if one starts there.
    pub(crate) fn block_at(self, class: Class, address: usize) -> Option<usize> {
        let block = class.block_at(address - self.start());
        (block < class.blocks() && self.block(class, block).start == address).then_some(block)
    }

    pub(crate) fn block(self, class: Class, block: usize) -> Range<usize> {
        self.start() + block * class.size()..self.start() + (block + 1) * class.size()
    }

    pub(crate) fn is_free(self, class: Class, block: usize) -> bool {
        // SAFETY: the bitmap has a bit for each block.
        block < class.blocks() && unsafe { *self.word(block / BITS) } >> (block % BITS) & 1 != 0
    }

    /// Whether the descriptor agrees with the bitmap. It follows nothing that it has not verified.
    pub(crate) fn is_sound(self, class: Class, chunk_len: usize) -> bool {
        let (words, spare) = (class.blocks().div_ceil(BITS), class.blocks().wrapping_neg() % BITS);
        // SAFETY: it is called only once the bitmap is known to be in its place.
        let word = |word: usize| unsafe { *self.word(word) };
        self.with(|it| it.bitmap) == Self::bitmap_offset(self.chunk(), self.page(), chunk_len, class)
            && word(words - 1).leading_zeros() as usize >= spare
            && (0..words).map(|number| word(number).count_ones() as usize).sum::<usize>() == self.free_count()
    }
}
