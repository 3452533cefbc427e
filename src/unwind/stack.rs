//! Reading the stack where the tables say, which hand-written code and coroutines may have got wrong.

use super::trail::Word;
use crate::os::loaded;
use core::ptr;

const PAGE: usize = 4096;
const REMEMBERED: usize = 512;
const NO_PAGE: usize = usize::MAX;

pub(super) struct Stack {
    /// The numbers of pages that could be read. A wrong table would have to lead to just such a page, after its thread
    /// has ended, to do harm.
    readable: [usize; REMEMBERED],
}

impl Stack {
    pub(super) fn new() -> Self {
        Stack { readable: [NO_PAGE; REMEMBERED] }
    }

    #[inline(always)]
    pub(super) fn word_at(&mut self, address: usize) -> Option<Word> {
        let (page, address) = (address / PAGE, address & !(size_of::<usize>() - 1));
        // Threads' stacks lie a power of two apart.
        let remembered = &mut self.readable[(page ^ page >> 9) % REMEMBERED];
        if *remembered != page {
            core::hint::cold_path();
            *remembered = loaded::is_readable(address).then_some(page)?;
        }
        // SAFETY: the word is aligned and can be read. It is a saved register, which nobody writes, if the table is right.
        let value = unsafe { ptr::with_exposed_provenance::<usize>(address).read_volatile() };
        Some(Word { address, value })
    }
}
