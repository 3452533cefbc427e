//! Recognising a stack that was walked before. A walk depends only on where it starts and on the words that it reads, so
//! if those are the same again, so is its result. That takes one load for each frame.

use super::registers::Registers;
use core::ptr;

/// A walk that reads more is not remembered.
const MAX_WORDS: usize = 30;
const TRAILS: usize = 32;

/// A word of the stack, as it was read.
#[derive(Clone, Copy, Default)]
pub(super) struct Word {
    pub(super) address: usize,
    pub(super) value: usize,
}

/// What one walk depended on, and what its caller made of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Trail<T> {
    code: usize,
    stack: usize,
    /// The first frame pointer, if a rule used it.
    frame: Option<usize>,
    /// It is there only if the trail is whole.
    outcome: Option<T>,
    /// It is beyond the words once the trail is spoilt.
    len: usize,
    words: [Word; MAX_WORDS],
}

impl<T: Copy> Trail<T> {
    /// The outcome of the walk from `from`, if it is this one.
    ///
    /// # Safety
    /// The function that took `from` has not returned, and is this thread's.
    #[inline(always)]
    pub(super) unsafe fn recognise(&self, from: &Registers) -> Option<T> {
        let starts_alike = (self.code, self.stack) == (from.code, from.stack)
            && self.frame.is_none_or(|it| it == from.frame);
        // SAFETY: while all earlier words are the same, so are the frames. They led to the thread's first, so their
        // tables are right, and this word is in the stack.
        let is_same = |word: &Word| unsafe {
            ptr::with_exposed_provenance::<usize>(word.address).read_volatile() == word.value
        };
        self.outcome
            .filter(|_| starts_alike && self.words.get(..self.len).is_some_and(|it| it.iter().all(is_same)))
    }

    pub(super) fn begin(&mut self, from: &Registers) {
        (self.code, self.stack, self.frame, self.outcome, self.len) = (from.code, from.stack, None, None, 0);
    }

    #[inline(always)]
    pub(super) fn depend_on(&mut self, word: Word) {
        if let Some(place) = self.words.get_mut(self.len) {
            *place = word;
        }
        self.len += 1;
    }

    /// A frame pointer that was read at no address is the first.
    pub(super) fn depend_on_frame(&mut self, word: Word) {
        if word.address == 0 { self.frame = Some(word.value) } else { self.depend_on(word) }
    }

    /// The walk depends on something that may change unseen, or has not come to the thread's first frame.
    pub(super) fn spoil(&mut self) {
        self.len = MAX_WORDS + 1;
    }

    pub(super) fn end(&mut self, outcome: Option<T>) {
        self.outcome = outcome;
    }
}

pub(super) struct Trails<T>([Trail<T>; TRAILS]);

impl<T: Copy + Default> Trails<T> {
    pub(super) fn new() -> Self {
        Trails([Trail::default(); TRAILS])
    }

    /// The one that a walk from `from` may match, or else replaces.
    #[inline(always)]
    pub(super) fn at(&mut self, from: &Registers) -> &mut Trail<T> {
        &mut self.0[(from.stack.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % TRAILS]
    }
}
