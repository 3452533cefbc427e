//! Reading a locked heap over several holds of its lock, while other calls go on.

use super::shared::AnyHeap;
use super::state::State;
use crate::heap::{Check, Count};
use crate::support::corruption::Corruption;
use crate::support::stats::Stats;

/// Tells a reader whether the heap has changed since its last hold.
#[derive(Default)]
pub(super) struct Reader {
    version: Option<usize>,
}

impl Reader {
    /// Runs `step` a hold at a time, on a settled heap, until it gives a result. It is told whether the heap is unchanged.
    pub(super) fn read<T>(
        &mut self,
        heap: &dyn AnyHeap,
        mut step: impl FnMut(&mut State, bool) -> Option<T>,
    ) -> T {
        loop {
            let result = look(heap, |state| {
                let version = state.listen();
                step(state, self.version.replace(version).is_none_or(|last| last == version))
            });
            if let Some(result) = result {
                return result;
            }
        }
    }
}

/// Runs `call`, which changes no block, in one hold and on a settled heap.
pub(crate) fn look<T>(heap: &dyn AnyHeap, mut call: impl FnMut(&mut State) -> T) -> T {
    loop {
        let mut result = None;
        heap.visit(&mut |state| {
            if !state.make_readable() {
                result = Some(call(state));
            }
        });
        if let Some(result) = result {
            return result;
        }
    }
}

pub(crate) fn check(heap: &dyn AnyHeap) -> Result<(), Corruption> {
    let mut check = look(heap, |state| Check::new(&state.heap, true));
    Reader::default()
        .read(heap, |state, is_unchanged| check.step(&state.heap, &mut state.bookmarks, is_unchanged))
}

pub(super) fn stats(heap: &dyn AnyHeap) -> Stats {
    let mut count = Count::default();
    Reader::default().read(heap, |state, is_unchanged| {
        count.step(&state.heap, &mut state.bookmarks, is_unchanged).then_some(())
    });
    let mut stats = count.stats;
    if count.suspects_damage {
        stats.damage = check(heap).err();
    } else if count.has_changed {
        stats.largest_free_block = stats.largest_free_block.min(stats.free_bytes);
    }
    stats
}
