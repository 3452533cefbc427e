//! Which pages of a chunk or a mapping are resident, and what for.

use super::parts::Part;
use crate::hosted::chunks::chunk::page;
use crate::os::memory;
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

impl Part<'_> {
    /// Calls `visit` with each run of pages that have a use, in address order.
    #[inline(never)]
    pub(super) fn each_run(self, visit: &mut dyn FnMut(Range<usize>, PageUse)) {
        let mut if_resident = |range: Range<usize>, used_for: PageUse, otherwise: Option<PageUse>| {
            _ = memory::each_run(range, &mut |run, is_resident| {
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
                memory::each_run(state.room.start..state.top, &mut |mut rest, is_resident| {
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
