//! Call stacks, from the tables that compilers leave for exceptions, so without frame pointers. gimli reads those, once
//! for each call site. A walk allocates nothing and takes no lock. It touches `os` and `support`.

#![cfg_attr(not(has_sampler), allow(dead_code, reason = "guarded blocks need only a part of it"))]

mod code;
mod registers;
mod rule;
mod stack;
mod trail;

pub(crate) use code::{Frame, Listing};
pub(crate) use registers::Registers;

use crate::os::MappedTable;
use crate::os::loaded::Object;
use code::CodeMap;
use core::ops::Range;
use rule::{Position, Rule, RuleReader};
use stack::Stack;
use trail::Trails;

/// A deeper stack loses its outermost frames.
const MAX_DEPTH: usize = 256;

/// What a walk's frames are for.
pub(crate) trait Journal {
    /// What it makes of a stack.
    type Entry: Copy + Default;

    /// Hears of code that is met for the first time. If it fails, the stack ends there.
    fn list(&mut self, code: Listing<'_>) -> Option<()>;

    /// Hears, at least once, of each frame in an `object` that may be unloaded.
    fn meet(&mut self, _frame: Frame, _object: &Object) {}

    /// It is to give the same for the same frames, and is not always asked again.
    fn enter(&mut self, frames: &[Frame]) -> Option<Self::Entry>;
}

pub(crate) struct Unwinder<J: Journal> {
    /// Whether a stack starts only where it leaves the library that this code is in.
    skips_own_library: bool,
    code: CodeMap,
    /// By frame.
    rules: MappedTable<Rule>,
    reader: RuleReader,
    trails: Trails<J::Entry>,
    frames: [Frame; MAX_DEPTH],
}

impl<J: Journal> Unwinder<J> {
    pub(crate) fn new(skips_own_library: bool) -> Self {
        Unwinder {
            skips_own_library,
            code: CodeMap::new(),
            rules: MappedTable::default(),
            reader: RuleReader::new(),
            trails: Trails::new(),
            frames: [Frame::default(); MAX_DEPTH],
        }
    }

    /// The `journal`'s entry for the callers of the function that took `from`. Every call is given the same journal.
    ///
    /// # Safety
    /// That function has not returned, and is this thread's.
    #[inline]
    pub(crate) unsafe fn entry(&mut self, from: &Registers, journal: &mut J) -> Option<J::Entry> {
        // SAFETY: the caller guarantees that the function that took `from` has not returned, and is this thread's.
        unsafe {
            self.trails.at(from).recognise(from).or_else(|| {
                let depth = self.walk(from, MAX_DEPTH, journal);
                let entry = journal.enter(&self.frames[..depth]);
                self.trails.at(from).end(entry);
                entry
            })
        }
    }

    /// Up to `most` of the innermost frames of the same callers.
    ///
    /// # Safety
    /// As for [`entry`](Self::entry).
    pub(crate) unsafe fn frames(&mut self, from: &Registers, most: usize, journal: &mut J) -> &[Frame] {
        // SAFETY: the caller guarantees that the function of `from` has not returned, and is this thread's.
        let depth = unsafe { self.walk(from, most.min(MAX_DEPTH), journal) };
        &self.frames[..depth]
    }

    /// Fills in up to `most` frames, innermost first and as far as they have tables, and tells how many they are.
    ///
    /// # Safety
    /// As for [`entry`](Self::entry).
    #[inline(never)]
    unsafe fn walk(&mut self, from: &Registers, most: usize, journal: &mut J) -> usize {
        let trail = self.trails.at(from);
        trail.begin(from);
        self.code.forget_passing();
        let mut stack = Stack::at(from.stack);
        let (mut position, mut depth, mut is_first) = (Position::at(from), 0, from.link.is_none());
        while depth < most {
            // SAFETY: the walk starts in a live frame of this thread. So if the tables are right, the thread is to
            // return to this code, which stays loaded until then.
            let Some(code) = (unsafe { self.code.at(position.code, &mut |code| journal.list(code)) }) else {
                trail.spoil();
                (self.frames[depth], depth) = (Frame::unlisted(position.code), depth + 1);
                let Some(interrupted) = position.before_signal(&mut stack) else { break };
                position = interrupted;
                continue;
            };
            if !code.lasts {
                trail.spoil();
            }
            let frame = code.frame(position.code);
            let is_own = core::mem::take(&mut is_first)
                || (depth == 0 && self.skips_own_library && code.is_own_library);
            self.frames[depth] = frame;
            depth += usize::from(!is_own);
            let rule = self.rules.get(frame.0).copied().unwrap_or_else(|| {
                let rule = self.reader.read(&code.object, position.code).unwrap_or_default();
                if !code.lasts {
                    journal.meet(frame, &code.object);
                }
                code.is_certain.then(|| self.rules.insert(frame.0, rule));
                rule
            });
            match rule.caller(position, &mut stack, trail) {
                Some(caller) => position = caller,
                None if rule.is_outermost() => return depth,
                None => {
                    trail.spoil();
                    let Some(interrupted) = position.before_signal(&mut stack) else { break };
                    position = interrupted;
                }
            }
        }
        // A walk that ends anywhere else may have strayed from the stack.
        trail.spoil();
        depth
    }

    pub(crate) fn mapping(&self) -> Range<usize> {
        self.rules.mapping()
    }
}

#[cfg(all(test, not(loom)))]
mod tests;
