//! Size classes: every 8 bytes up to 128, then eight for each doubling up to 128 KiB, but sixteen from 512 to 1,024.
//!
//! Every block of a *small* class holds the class's size. A block of a *medium* class may hold less: there the class
//! only says which of a cache's stacks the block waits in.

use super::hardened::USES_CACHES;

/// The largest small class. Above it, a header costs less than the rounding and the unused end of a slab would.
pub(crate) const MAX_SMALL: usize = 1024;
/// The largest class. To fill a larger block takes far longer than to take an arena's lock for it.
pub(crate) const MAX_CACHED: usize = 128 << 10;
/// The smallest class, and the step between the first ones.
const MIN_SMALL: usize = 8;
/// Each doubling has `1 << STEP_BITS` classes.
const STEP_BITS: u32 = 3;
/// Classes are numbered from 1 to one less than this.
pub(crate) const COUNT: usize = index_of(MAX_CACHED - 1) + 1;
/// The same for the small ones.
pub(crate) const SMALL_COUNT: usize = index_of(MAX_SMALL - 1) + 1;

/// The class whose blocks are the smallest to have a byte at offset `last`.
const fn index_of(last: usize) -> usize {
    let shift = (last | MIN_SMALL << STEP_BITS).ilog2() - STEP_BITS;
    let regular = 1 + (last >> shift) + ((shift - MIN_SMALL.ilog2()) << STEP_BITS) as usize;
    // The last small ones are as close together as those before them, because their blocks are always rounded up.
    match last / (MAX_SMALL / 2) {
        0 => regular,
        1 => regular + (last >> (shift - 1)) - (last >> shift) - (1 << STEP_BITS),
        _ => regular + (1 << STEP_BITS),
    }
}

/// [`index_of`] for every `step` offsets. One load takes a third of the instructions, and has no branch. As a
/// constant, such a table folds away where the size is known, and each codegen unit that reads it gets a copy.
const fn indexes<const LEN: usize>(step: usize) -> [u8; LEN] {
    let (mut indexes, mut place) = ([0; LEN], 0);
    while place < LEN {
        indexes[place] = index_of(place * step) as u8;
        place += 1;
    }
    indexes
}

const MEDIUM_STEP: usize = MAX_SMALL >> STEP_BITS;
const SMALL_INDEXES: &[u8; MAX_SMALL / MIN_SMALL] = &indexes(MIN_SMALL);
const MEDIUM_INDEXES: &[u8; MAX_CACHED / MEDIUM_STEP] = &indexes(MEDIUM_STEP);
const ALL_INDEXES: &[u8; MAX_CACHED / MIN_SMALL] = &indexes(MIN_SMALL);

static SIZES: [u32; COUNT] = {
    let (mut sizes, mut size) = ([0; COUNT], MIN_SMALL);
    while size <= MAX_CACHED {
        sizes[index_of(size - 1)] = size as u32;
        size += MIN_SMALL;
    }
    sizes
};

/// The offset of the last byte of `size` bytes, rounded up to `align`.
#[inline(always)]
fn last_offset(size: usize, align: usize) -> usize {
    size.wrapping_sub(1) | (align - 1)
}

/// A size class.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Class(usize);

impl Class {
    /// The smallest class that holds `size` bytes at `align`, if the build has caches. A size of zero has none.
    ///
    /// The size is first rounded up to the alignment. Its class is then a multiple of the alignment too,
    /// and so is the address of each block in that class's slabs.
    #[inline(always)]
    pub(crate) fn of(size: usize, align: usize) -> Option<Class> {
        let medium = || MEDIUM_INDEXES.get(last_offset(size, align) / MEDIUM_STEP).filter(|_| USES_CACHES);
        Self::small(size, align).or_else(|| medium().map(|&index| Class(index.into())))
    }

    /// As [`of`](Self::of), if the class is small.
    #[inline(always)]
    pub(crate) fn small(size: usize, align: usize) -> Option<Class> {
        let last = last_offset(size, align);
        (USES_CACHES && last < MAX_SMALL).then(|| Class(SMALL_INDEXES[last / MIN_SMALL].into()))
    }

    /// As [`of`](Self::of), with a table of 16 KiB in place of a branch that may be hard to predict.
    #[inline(always)]
    pub(crate) fn quickly(size: usize, align: usize) -> Option<Class> {
        let last = last_offset(size, align);
        if !USES_CACHES || last >= MAX_CACHED {
            core::hint::cold_path();
            return None;
        }
        Some(Class(ALL_INDEXES[last / MIN_SMALL].into()))
    }

    /// Whether a request that has a class has a small one.
    #[inline(always)]
    pub(crate) fn is_small_for(size: usize, align: usize) -> bool {
        last_offset(size, align) < MAX_SMALL
    }

    pub(crate) fn all() -> impl DoubleEndedIterator<Item = Class> {
        (1..COUNT).map(Class)
    }

    pub(crate) fn all_small() -> impl DoubleEndedIterator<Item = Class> {
        (1..SMALL_COUNT).map(Class)
    }

    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        // SAFETY: every constructor gives an index below `COUNT`.
        unsafe { core::hint::assert_unchecked(self.0 < COUNT) };
        self.0
    }

    #[inline(always)]
    pub(crate) fn is_small(self) -> bool {
        self.0 < SMALL_COUNT
    }

    /// The size of the class with this number.
    pub(crate) const fn size_at(index: usize) -> usize {
        SIZES[index] as usize
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        Self::size_at(self.index())
    }
}

/// What a slab's tag or a block's header tells a free that has only an address: the class, if there is one.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Label(usize);

impl Label {
    pub(crate) const BITS: u32 = 7;
    pub(crate) const COUNT: usize = 1 << Self::BITS;
    pub(crate) const NONE: Label = Label(0);
    /// That of a slab which has been split, and may have any block in its gaps.
    pub(crate) const SPLIT: Label = Label(Self::COUNT - 1);

    /// The label in the high bits of `word`, which is a tag or a header.
    #[inline(always)]
    pub(crate) fn in_word(word: u32) -> Label {
        const { assert!(COUNT < Self::COUNT) };
        Label((word >> (u32::BITS - Self::BITS)) as usize)
    }

    /// The word that has this label, and no other bit.
    #[inline(always)]
    pub(crate) fn word(self) -> u32 {
        (self.0 as u32) << (u32::BITS - Self::BITS)
    }

    /// That of no class, and then that of each.
    pub(crate) fn all() -> impl Iterator<Item = Label> {
        (0..COUNT).map(Label)
    }

    #[inline(always)]
    pub(crate) fn of(class: Option<Class>) -> Label {
        Label(class.map_or(0, Class::index))
    }

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        // SAFETY: every constructor gives an index below `Self::COUNT`.
        unsafe { core::hint::assert_unchecked(self.0 < Self::COUNT) };
        self.0
    }

    #[inline(always)]
    pub(crate) fn class(self) -> Option<Class> {
        (1..COUNT).contains(&self.0).then_some(Class(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_request_gets_the_least_class_that_is_aligned_and_large_enough() {
        for align in (0..=17).map(|bits| 1 << bits) {
            for size in (1..=MAX_CACHED).filter(|size| size % if *size < 2048 { 8 } else { 256 } < 2) {
                let fits = |class: &Class| class.size() >= size && class.size().is_multiple_of(align);
                let least = Class::all().find(fits).unwrap();
                assert!(Class::of(size, align) == USES_CACHES.then_some(least), "{size} at {align}");
                assert!(Class::quickly(size, align) == Class::of(size, align));
                assert_eq!(Class::is_small_for(size, align), least.is_small());
            }
        }
        assert!(Class::of(0, 1).or(Class::of(MAX_CACHED + 1, 1)).or(Class::of(1, 2 * MAX_CACHED)).is_none());
    }
}
