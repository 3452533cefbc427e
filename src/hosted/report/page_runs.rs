//! Which pages of a chunk or a mapping are resident, and what for.

use super::parts::Part;
use crate::hosted::chunks::chunk::page;
use crate::os::{MappedVec, memory};
use core::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PageUse {
    Records,
    /// A block, or the fields of a free one, have a byte in it.
    Taken,
    Idle,
    /// It is taken but not resident: nobody has written to it, or it is swapped out.
    Absent,
}

/// Does what [`memory::each_run`] does.
pub(super) type Residence<'a> = &'a dyn Fn(Range<usize>, &mut dyn FnMut(Range<usize>, bool)) -> bool;

/// What the system said of one chunk's pages, so that no lock need be held while it is asked.
#[derive(Default)]
pub(super) struct Answers {
    /// Where each run of pages that are not resident starts and ends, in address order. With no memory for the list, some
    /// pass for resident.
    absent: MappedVec<[usize; 2]>,
}

impl Answers {
    pub(super) fn ask(&mut self, pages: Range<usize>) {
        self.absent.truncate(0);
        memory::each_run(pages, &mut |run, is_resident| {
            _ = is_resident || self.absent.push([run.start, run.end]).is_ok()
        });
    }

    /// A [`Residence`], in which pages that were not asked about are resident.
    pub(super) fn each_run(
        &self,
        mut pages: Range<usize>,
        visit: &mut dyn FnMut(Range<usize>, bool),
    ) -> bool {
        for &[start, end] in self.absent.iter().chain(&[[pages.end; 2]]) {
            for (end, is_resident) in [(start.min(pages.end), true), (end.min(pages.end), false)] {
                if pages.start < end {
                    visit(core::mem::replace(&mut pages.start, end)..end, is_resident);
                }
            }
        }
        true
    }
}

impl Part<'_> {
    /// Calls `visit` with each run of pages that have a use, in address order.
    #[inline(never)]
    pub(super) fn each_run(self, residence: Residence, visit: &mut dyn FnMut(Range<usize>, PageUse)) {
        let mut if_resident = |range: Range<usize>, used_for: PageUse, otherwise: Option<PageUse>| {
            residence(range, &mut |run, is_resident| {
                is_resident.then_some(used_for).or(otherwise).inspect(|&used_for| visit(run, used_for));
            });
        };
        match self {
            Part::Mapping(extent) => {
                if_resident(extent.start..extent.start + extent.used, PageUse::Taken, Some(PageUse::Absent));
                if_resident(extent.start + extent.used..extent.bytes().end, PageUse::Idle, None);
            }
            Part::Chunk(state) => {
                let records = state.chunk.start()..state.records.end().next_multiple_of(page());
                if_resident(records, PageUse::Records, None);
                // A clean page may pass for resident when it has only been read, and then takes no memory.
                residence(state.room.start..state.top, &mut |mut rest, is_resident| {
                    while let Some(held) = state.pages().first_run(rest.clone(), &|word| !word.clean()) {
                        let is_taken = state.is(held.start, |word| word.taken);
                        let alike = state
                            .pages()
                            .first_run(held.clone(), &|it| if is_taken { it.taken } else { it.dirty });
                        let run = alike.unwrap_or(held);
                        rest.start = run.end;
                        match (is_taken, is_resident) {
                            (true, true) => visit(run, PageUse::Taken),
                            (true, false) => visit(run, PageUse::Absent),
                            (false, true) => visit(run, PageUse::Idle),
                            (false, false) => {}
                        }
                    }
                });
            }
        }
    }
}
