//! A copy of what every page and small block is, for snapshots.

use super::SnugAlloc;
use super::class::PAGE;
use super::survey::{Run, Survey};
use crate::heap::{Region, Stats};
use crate::os::{MapError, Table};
use core::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BlockState {
    Used,
    Free,
    Cached,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SpanKind {
    Metadata,
    Free,
    /// The states of its blocks are `count` entries of the map's, from `first`.
    Slab {
        block_size: usize,
        first: usize,
        count: usize,
    },
    Run,
    Mapping,
}

/// Pages that belong together.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) offset: usize,
    pub(crate) address: usize,
    pub(crate) size: usize,
    pub(crate) kind: SpanKind,
}

/// Regions and spans are in address order.
#[derive(Default)]
pub(crate) struct PageMap {
    pub(crate) regions: Table<Region>,
    pub(crate) spans: Table<Span>,
    pub(crate) states: Table<BlockState>,
    pub(crate) stats: Stats,
}

impl PageMap {
    fn of(survey: &Survey) -> Result<Self, MapError> {
        let mut map = PageMap { stats: survey.stats(), ..Self::default() };
        for space in survey.spaces() {
            let start = space.chunk.start();
            map.regions.push(Region { offset: 0, address: start, size: space.pages.end * PAGE })?;
            map.add(start, space.pages.start * PAGE, SpanKind::Metadata)?;
            for (pages, run) in survey.runs(space) {
                let kind = match run {
                    Run::Free => SpanKind::Free,
                    Run::Block => SpanKind::Run,
                    Run::Slab(class, slab) => {
                        let (first, count) = (map.states.len(), class.blocks());
                        let state = |block| {
                            if slab.is_free(class, block) { BlockState::Free } else { BlockState::Used }
                        };
                        (0..count).try_for_each(|block| map.states.push(state(block)))?;
                        SpanKind::Slab { block_size: class.size(), first, count }
                    }
                };
                map.add(start + pages.start * PAGE, pages.len() * PAGE, kind)?;
            }
        }
        for extent in survey.extents() {
            map.regions.push(Region { offset: 0, address: extent.start, size: extent.len })?;
            map.add(extent.start, extent.used, SpanKind::Mapping)?;
            map.add(extent.start + extent.used, extent.len - extent.used, SpanKind::Free)?;
        }
        map.lay_end_to_end();
        survey.for_each_stack(|_, slots| slots.iter().for_each(|slot| map.mark_cached(slot.load(Relaxed))));
        Ok(map)
    }

    fn add(&mut self, address: usize, size: usize, kind: SpanKind) -> Result<(), MapError> {
        if size == 0 { Ok(()) } else { self.spans.push(Span { offset: 0, address, size, kind }) }
    }

    fn lay_end_to_end(&mut self) {
        self.regions.sort_unstable_by_key(|region| region.address);
        self.spans.sort_unstable_by_key(|span| span.address);
        let (mut regions, mut spans) = (0, 0);
        self.regions
            .iter_mut()
            .for_each(|region| (region.offset, regions) = (regions, regions + region.size));
        self.spans.iter_mut().for_each(|span| (span.offset, spans) = (spans, spans + span.size));
    }

    /// `address` was read from a cache in use, so it may be stale.
    fn mark_cached(&mut self, address: usize) {
        let span = self.spans[..self.spans.partition_point(|span| span.address <= address)].last();
        if let Some(&Span { address: start, kind: SpanKind::Slab { block_size, first, count }, .. }) = span
            && let Some(state @ BlockState::Used) =
                self.states[first..first + count].get_mut((address - start) / block_size)
        {
            *state = BlockState::Cached;
        }
    }
}

impl SnugAlloc {
    /// Runs `work`, which must not allocate, while every lock is still held.
    pub(crate) fn with_page_map<T>(
        &self,
        work: impl FnOnce(PageMap) -> Result<T, MapError>,
    ) -> Result<T, MapError> {
        let survey = self.at_rest().map(Survey::new);
        work(survey.as_ref().map_or(Ok(PageMap::default()), PageMap::of)?)
    }
}
