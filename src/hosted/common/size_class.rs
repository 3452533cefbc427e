//! Size classes: every 8 bytes up to 128, then eight for each doubling up to 128 KiB.

use super::hardened::USES_CACHES;

/// The unit in which chunks are handed out. It is not the system's page, which may be smaller or larger.
pub(crate) const PAGE: usize = 16 << 10;
/// The largest class.
pub(crate) const MAX_SMALL: usize = 128 << 10;
/// The smallest class, and the step between small ones.
pub(crate) const MIN_SMALL: usize = 8;
/// Each doubling has `1 << STEP_BITS` classes.
const STEP_BITS: u32 = 3;
pub(crate) const COUNT: usize = index_of(MAX_SMALL - 1) + 1;

/// The class whose blocks are the smallest to have a byte at offset `last`.
const fn index_of(last: usize) -> usize {
    let shift = (last | MIN_SMALL << STEP_BITS).ilog2() - STEP_BITS;
    (last >> shift) + ((shift - MIN_SMALL.ilog2()) << STEP_BITS) as usize
}

/// [`index_of`] for each eighth offset. One load takes a third of the instructions, and has no branch.
/// As a constant, it folds away where the size is known.
const INDEXES: &[u8; MAX_SMALL / MIN_SMALL] = &{
    let (mut indexes, mut step) = ([0; MAX_SMALL / MIN_SMALL], 0);
    while step < indexes.len() {
        indexes[step] = index_of(step * MIN_SMALL) as u8;
        step += 1;
    }
    indexes
};

/// The offset of the last byte of `size` bytes, rounded up to `align`, if a class has one there.
#[inline(always)]
fn last_offset(size: usize, align: usize) -> Option<usize> {
    let last = size.wrapping_sub(1) | (align - 1);
    if last >= MAX_SMALL {
        core::hint::cold_path();
        return None;
    }
    Some(last)
}

/// The shape of a class's slabs.
#[derive(Clone, Copy)]
struct Shape {
    size: u32,
    /// 2³² divided by the size, rounded up.
    reciprocal: u32,
    blocks: u16,
    pages: u16,
}

static SHAPES: [Shape; COUNT] = {
    let mut shapes = [Shape { size: 0, reciprocal: 0, blocks: 0, pages: 0 }; COUNT];
    let mut size = MIN_SMALL;
    while size <= MAX_SMALL {
        if index_of(size) != index_of(size - 1) {
            // The fewest pages that leave no more than 1/32 of themselves over.
            let mut pages = size.div_ceil(PAGE);
            while pages * PAGE % size > pages * PAGE / 32 {
                pages += 1;
            }
            shapes[index_of(size - 1)] = Shape {
                size: size as u32,
                reciprocal: (1u64 << 32).div_ceil(size as u64) as u32,
                blocks: (pages * PAGE / size) as u16,
                pages: pages as u16,
            };
        }
        size += MIN_SMALL;
    }
    shapes
};

/// A size class. The number is below [`COUNT`].
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Class(usize);

impl Class {
    /// The smallest class that holds `size` bytes at `align`. A size of zero has none.
    ///
    /// The size is first rounded up to the alignment. Its class is then a multiple of the alignment too,
    /// and so is the address of each of that class's blocks.
    pub(crate) fn of(size: usize, align: usize) -> Option<Class> {
        last_offset(size, align).map(|last| Class(index_of(last)))
    }

    /// As [`of`](Self::of), for a request that goes through the threads' caches. This one reads a table, of which
    /// each codegen unit that calls it gets a copy.
    #[inline(always)]
    pub(crate) fn cached(size: usize, align: usize) -> Option<Class> {
        let last = last_offset(size, align).filter(|_| USES_CACHES)?;
        Some(Class(INDEXES[last / MIN_SMALL].into()))
    }

    #[inline(always)]
    pub(crate) fn numbered(index: usize) -> Option<Class> {
        (index < COUNT).then_some(Class(index))
    }

    pub(crate) fn all() -> impl DoubleEndedIterator<Item = Class> {
        (0..COUNT).map(Class)
    }

    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        // SAFETY: every constructor sees to it.
        unsafe { core::hint::assert_unchecked(self.0 < COUNT) };
        self.0
    }

    /// The size of the class with this number.
    pub(crate) const fn size_at(index: usize) -> usize {
        SHAPES[index].size as usize
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        Self::size_at(self.index())
    }

    /// The blocks of one slab.
    #[inline]
    pub(crate) fn blocks(self) -> usize {
        SHAPES[self.index()].blocks.into()
    }

    /// The pages of one slab.
    #[inline]
    pub(crate) fn pages(self) -> usize {
        SHAPES[self.index()].pages.into()
    }

    /// The alignment that every block has.
    pub(crate) fn align(self) -> usize {
        1 << self.size().trailing_zeros()
    }

    /// The alignment of a slab, in pages.
    pub(crate) fn page_align(self) -> usize {
        (self.align() / PAGE).max(1)
    }

    /// The number of the block that starts `offset` bytes into a slab. For other offsets it is that or the next.
    #[inline]
    pub(crate) fn block_at(self, offset: usize) -> usize {
        ((offset as u64 * u64::from(SHAPES[self.index()].reciprocal)) >> 32) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_request_gets_the_least_class_that_is_aligned_and_large_enough() {
        for align in (0..=17).map(|bits| 1 << bits) {
            for size in (1..=MAX_SMALL).filter(|size| size % if *size < 2048 { 8 } else { 256 } < 2) {
                let fits = |class: &Class| class.size() >= size && class.size().is_multiple_of(align);
                assert!(Class::of(size, align) == Class::all().find(fits), "{size} at {align}");
                assert!(Class::cached(size, align) == Class::of(size, align).filter(|_| USES_CACHES));
            }
        }
        assert!(Class::of(0, 1).or(Class::of(MAX_SMALL + 1, 1)).or(Class::of(1, 2 * MAX_SMALL)).is_none());
    }

    #[test]
    fn each_block_is_found_from_its_offset() {
        for class in Class::all() {
            assert!(class.pages() <= 16 && (class.pages() == 1 || class.blocks() <= 256));
            assert!(class.block_at(class.blocks() * class.size() - 1) < class.blocks().next_multiple_of(64));
            assert!((0..class.blocks()).all(|block| class.block_at(block * class.size()) == block));
        }
    }
}
