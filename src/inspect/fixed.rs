//! The ways to look at a fixed heap.

use super::json::Json;
use crate::fixed::looks;
use crate::fixed::shared::AnyHeap;
use crate::fixed::{Arena, GrowingHeap, LockedBlocks, LockedHeap, Source, StaticHeap};
use crate::heap::Heap;
use crate::lock::Lock;
use crate::support::stats::Stats;
use core::fmt;

#[cfg(has_os)]
use super::snapshot::Snapshot;
#[cfg(has_os)]
use crate::os::MapError;

fn write_unlocked(heap: &Heap, out: &mut dyn fmt::Write) -> fmt::Result {
    let stats = Stats { damage: heap.check().err(), ..heap.stats() };
    let mut json = Json::begin(out, stats.total_bytes)?;
    json.regions(heap.regions())?;
    json.blocks(heap.blocks().map(|block| (block, None::<&str>)))?;
    json.end(stats, true)
}

/// The lock is never held while `out` runs.
fn write_locked(heap: &dyn AnyHeap, out: &mut dyn fmt::Write) -> fmt::Result {
    let (mut blocks, mut stats, mut regions) = (LockedBlocks::new(heap), Stats::default(), 0);
    // Before the first write, which may itself change the heap.
    let first = blocks.next();
    heap.visit(&mut |state| {
        stats = Stats::of_empty(
            state.heap.regions().map(|region| region.size).sum(),
            state.heap.peak_used_bytes(),
        );
        regions = state.heap.regions().count();
    });
    let mut json = Json::begin(out, stats.total_bytes)?;
    json.regions((0..regions).filter_map(|number| {
        let mut region = None;
        heap.visit(&mut |state| region = state.heap.regions().nth(number));
        region
    }))?;
    let (total, mut end) = (stats.total_bytes, 0);
    // A region added meanwhile shifts offsets. Blocks that it would make overlap or overhang are left out.
    let fitting = first.into_iter().chain(&mut blocks).filter(|block| {
        let fits = end <= block.offset && block.end() <= total;
        end = if fits { block.end() } else { end };
        fits
    });
    json.blocks(fitting.inspect(|&block| stats.count_heap_block(block)).map(|block| (block, None::<&str>)))?;
    stats.damage = looks::check(heap).err();
    json.end(stats, blocks.is_consistent())
}

macro_rules! inspection_methods {
    ([$($generics:tt)*] $heap:ty, $write:ident) => {
        impl<$($generics)*> $heap {
            /// Writes a snapshot as JSON, with no need of `std` and no allocation.
            ///
            /// No lock is held while `out` runs, so it may be slow, or allocate. A heap of one region of up
            /// to 8 KiB is seen at one instant. If any other changes meanwhile, the key `is_consistent` says so.
            /// It also runs [`check`](Self::check) once, and the key `damage` has what that finds.
            ///
            /// # Errors
            /// `out` failed.
            pub fn write_json(&self, out: &mut impl fmt::Write) -> fmt::Result {
                $write(self, out)
            }

            /// A copy of the heap's map at one instant. O(blocks). It takes no memory from any
            /// allocator, so it works on a full global heap. Its [`Stats::damage`] has what [`check`](Self::check) finds.
            ///
            /// # Errors
            /// The system has no memory for the copy.
            #[cfg(has_os)]
            pub fn snapshot(&self) -> Result<Snapshot, MapError> {
                // SAFETY: no bytes are read.
                self.look(|heap| unsafe { Snapshot::of_heap(heap, false) })
            }

            /// As [`snapshot`](Self::snapshot), with up to 16 bytes from the front of each used block.
            ///
            /// # Errors
            /// As for `snapshot`.
            ///
            /// # Safety
            /// Those bytes have been written, and nobody writes them or holds a `&mut` to them now. A call that moves or
            /// zeroes a block writes them with no lock held, so none may be under way.
            #[cfg(has_os)]
            pub unsafe fn snapshot_with_bytes(&self) -> Result<Snapshot, MapError> {
                // SAFETY: the caller guarantees that the first bytes of each used block have been written, and that
                // nobody writes them or holds a `&mut` to them now.
                self.look(|heap| unsafe { Snapshot::of_heap(heap, true) })
            }
        }
    };
}

inspection_methods!([] Heap, write_unlocked);
inspection_methods!([L: Lock] LockedHeap<L>, write_locked);
inspection_methods!([S: Source, L: Lock] GrowingHeap<S, L>, write_locked);
inspection_methods!([L: Lock] Arena<'_, L>, write_locked);
inspection_methods!([const N: usize, L: Lock] StaticHeap<N, L>, write_locked);
#[cfg(any(target_arch = "wasm32", doc))]
inspection_methods!([] crate::fixed::WasmHeap, write_locked);
#[cfg(has_os)]
inspection_methods!([] crate::fixed::MmapHeap, write_locked);
