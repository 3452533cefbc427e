//! Reading the stack where the tables say, which hand-written code and coroutines may have got wrong.

use super::trail::Word;
use crate::os::loaded;
use core::ptr;

const PAGE: usize = 4096;

/// It serves one walk: what lies beyond a coroutine's stack may be gone by the next.
pub(super) struct Stack {
    /// The number of the page that was last found readable.
    readable: usize,
}

impl Stack {
    /// `pointer` is that of a function which has not returned.
    pub(super) fn at(pointer: usize) -> Self {
        Stack { readable: pointer / PAGE }
    }

    #[inline(always)]
    pub(super) fn word_at(&mut self, address: usize) -> Option<Word> {
        let (page, address) = (address / PAGE, address & !(size_of::<usize>() - 1));
        if self.readable != page {
            self.readable = loaded::is_readable(address).then_some(page)?;
        }
        // SAFETY: the word is aligned, and is in this thread's stack if the table is right. If that is wrong, the page
        // could still be read a moment ago, which is all that can be known.
        let value = unsafe { ptr::with_exposed_provenance::<usize>(address).read_volatile() };
        Some(Word { address, value })
    }
}
