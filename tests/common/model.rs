//! A shadow model: it knows every live block and its bytes, and judges each answer of an allocator.

use super::{Fixed, MIN_INDEXED, OVERHEAD, Subject, layout};
use snugalloc::{Block, Fit};
use std::alloc::Layout;
use std::collections::BTreeMap;

pub const FITS: [Fit; 4] = [Fit::Best, Fit::First, Fit::Next, Fit::Worst];

#[derive(Clone, Copy)]
struct Live {
    block: *mut u8,
    layout: Layout,
    seed: u8,
}

impl Live {
    /// Every byte of a small block; both ends and a sample of a large one.
    fn places(self) -> impl Iterator<Item = usize> {
        let size = self.layout.size();
        (0..size.min(300)).chain((300..size).step_by(1021)).chain(size.saturating_sub(20).max(300)..size)
    }

    fn fill(self) {
        // SAFETY: the places are in the block.
        self.places().for_each(|at| unsafe { self.block.add(at).write(self.seed ^ at as u8) });
    }

    fn expect(self, block: *mut u8, len: usize, byte: impl Fn(usize) -> u8) {
        // SAFETY: the places are in the block, and have been written.
        let wrong = self.places().find(|&at| at < len && unsafe { block.add(at).read() } != byte(at));
        assert_eq!(wrong, None, "a byte of {:?} changed", self.layout);
    }

    fn expect_kept(self, block: *mut u8, len: usize) {
        self.expect(block, len, |at| self.seed ^ at as u8);
    }
}

pub struct Model<'subject, S: Subject> {
    subject: &'subject S,
    max_size: usize,
    live: BTreeMap<usize, Live>,
    steps: u8,
    /// The bytes of a fixed heap that are in no block.
    bookkeeping: usize,
}

/// Plays `steps`, which may be any numbers, and frees what is left. `fits` are the ones to choose from.
pub fn run(subject: &impl Subject, max_size: usize, fits: &[Fit], steps: impl IntoIterator<Item = u64>) {
    let before = subject.stats();
    let in_blocks =
        |fixed: &dyn Fixed| fixed.blocks().iter().map(|block| block.header_size + block.size).sum();
    let bookkeeping = before.total_bytes - subject.as_fixed().map_or(0, in_blocks);
    let mut model = Model { subject, max_size, live: BTreeMap::new(), steps: 0, bookkeeping };
    for step in steps {
        model.step(step, fits);
        model.audit();
    }
    while let Some(live) = model.pick(0) {
        model.free(live);
    }
    model.audit();
    if subject.as_fixed().is_some() {
        assert_eq!(
            (subject.stats().free_blocks, subject.stats().free_bytes),
            (before.free_blocks, before.free_bytes)
        );
    }
}

impl<S: Subject> Model<'_, S> {
    fn step(&mut self, step: u64, fits: &[Fit]) {
        let [kind, fit, align, scale, which, ..] = step.to_le_bytes().map(usize::from);
        let size = 1 + (step >> 40) as usize % (self.max_size >> (scale % self.max_size.ilog2() as usize));
        let align = 1 << if align < 200 { align % 4 } else { align % (self.max_size.ilog2() as usize + 1) };
        let fit = fits[fit % fits.len()];
        match (kind % 16, self.pick(which)) {
            (0..5, Some(live)) => self.free(live),
            (5..8, Some(live)) => self.reallocate(live, size, fit),
            (8, Some(live)) => self.slide(live),
            (9, _) => self.allocate_zeroed(layout(size, align)),
            _ => self.allocate(layout(size, align), fit),
        }
    }

    fn pick(&self, which: usize) -> Option<Live> {
        self.live.values().nth(which % self.live.len().max(1)).copied()
    }

    fn admit(&mut self, block: *mut u8, layout: Layout) {
        assert!(block.addr().is_multiple_of(layout.align()));
        let below = self.live.range(..block.addr() + layout.size()).next_back();
        assert!(
            below.is_none_or(|(start, live)| start + live.layout.size() <= block.addr()),
            "blocks overlap"
        );
        self.steps = self.steps.wrapping_add(1);
        let live = Live { block, layout, seed: self.steps };
        live.fill();
        self.live.insert(block.addr(), live);
    }

    fn allocate(&mut self, layout: Layout, fit: Fit) {
        let foretold = self.subject.as_fixed().map(|fixed| judge_choice(fixed, layout, fit));
        let block = match self.subject.as_fixed().filter(|_| fit != Fit::Best) {
            Some(fixed) => fixed.allocate_with(layout, fit),
            // SAFETY: the size is not zero.
            None => unsafe { self.subject.alloc(layout) },
        };
        let expected =
            foretold.map(|free| free.map_or(0, |free| free.address.next_multiple_of(layout.align())));
        assert!(
            expected.map_or(!block.is_null(), |expected| expected == block.addr()),
            "{layout:?} by {fit:?}"
        );
        if !block.is_null() {
            self.admit(block, layout);
        }
    }

    fn allocate_zeroed(&mut self, layout: Layout) {
        // SAFETY: the size is not zero.
        let (has_room, block) = unsafe {
            let has_room =
                self.subject.as_fixed().is_none_or(|fixed| fixed.find(layout, Fit::Best).is_some());
            (has_room, self.subject.alloc_zeroed(layout))
        };
        assert_eq!(!block.is_null(), has_room, "{layout:?}");
        if !block.is_null() {
            Live { block, layout, seed: 0 }.expect(block, layout.size(), |_| 0);
            self.admit(block, layout);
        }
    }

    fn free(&mut self, live: Live) {
        live.expect_kept(live.block, usize::MAX);
        self.live.remove(&live.block.addr());
        // SAFETY: the block is live.
        unsafe { self.subject.dealloc(live.block, live.layout) };
    }

    fn reallocate(&mut self, live: Live, size: usize, fit: Fit) {
        let before = self.subject.as_fixed().map(Fixed::blocks);
        // SAFETY: the block is live.
        let block = unsafe {
            match self.subject.as_fixed().filter(|_| fit != Fit::Best) {
                Some(fixed) => fixed.reallocate_with(live.block, live.layout, size, fit),
                None => self.subject.realloc(live.block, live.layout, size),
            }
        };
        assert!(
            before.is_none() || size > live.layout.size() || block == live.block,
            "a shrinking block moved"
        );
        if block.is_null() {
            assert!(before.is_some() && before == self.subject.as_fixed().map(Fixed::blocks));
            return live.expect_kept(live.block, usize::MAX);
        }
        self.moved(live, block, size);
    }

    fn slide(&mut self, live: Live) {
        let Some(fixed) = self.subject.as_fixed() else { return self.subject.trim() };
        // SAFETY: the block is live.
        let block = unsafe { fixed.slide(live.block, live.layout) };
        assert!(block <= live.block);
        self.moved(live, block, live.layout.size());
    }

    fn moved(&mut self, live: Live, block: *mut u8, size: usize) {
        live.expect_kept(block, size);
        self.live.remove(&live.block.addr());
        self.admit(block, layout(size, live.layout.align()));
    }

    fn audit(&self) {
        self.subject.check().unwrap();
        let (stats, requested) =
            (self.subject.stats(), self.live.values().map(|live| live.layout.size()).sum());
        // The overhead is what the other figures leave, so it is judged by what it must consist of.
        if self.subject.as_fixed().is_some() {
            assert_eq!(stats.overhead_bytes, self.bookkeeping + 4 * (self.live.len() + stats.free_blocks));
        } else if self.subject.has_chunks() {
            // A small block lies in a chunk, which has metadata. Headers and the ends of slabs add little.
            let has_chunk = self.live.values().any(|live| live.layout.pad_to_align().size() < 4096);
            // The metadata of even the shortest chunks takes a page, and the emulator's are of up to 64 KiB.
            let slack = if super::process::is_emulated() { 256 << 10 } else { 64 << 10 };
            // A chunk's metadata is a twentieth of the length that it may grow to, which is up to eight times its own.
            let ahead = (stats.total_bytes / 4).min((32 << 20) / 20);
            assert!(
                (usize::from(has_chunk) << 12..=stats.total_bytes / 10 + ahead + slack)
                    .contains(&stats.overhead_bytes),
                "{stats}"
            );
        }
        assert_eq!(stats.used_bytes + stats.free_bytes + stats.overhead_bytes, stats.total_bytes);
        assert_eq!(stats.used_blocks, self.live.len());
        assert!((requested..=stats.peak_used_bytes).contains(&stats.used_bytes));
        if let Some(fixed) = self.subject.as_fixed() {
            assert_eq!(fixed.totals(), [stats.used_bytes, stats.free_bytes, stats.peak_used_bytes]);
            let used = fixed
                .blocks()
                .into_iter()
                .filter(|block| !block.is_free)
                .map(|block| (block.address, block.size));
            let tight = |live: &Live| (live.layout.size() + OVERHEAD).next_multiple_of(8) - 4;
            assert!(used.eq(self.live.iter().map(|(&address, live)| (address, tight(live)))));
        }
    }
}

/// Asks `find`, and compares its answer with a search of every block.
fn judge_choice(heap: &dyn Fixed, layout: Layout, fit: Fit) -> Option<Block> {
    let holds = |block: &Block| {
        let end =
            block.address.next_multiple_of(layout.align()) + layout.size() + OVERHEAD - block.header_size;
        block.is_free && block.size + block.header_size >= MIN_INDEXED && end <= block.address + block.size
    };
    let (chosen, able) =
        (heap.find(layout, fit), heap.blocks().into_iter().filter(holds).collect::<Vec<_>>());
    assert!(chosen.map_or(able.is_empty(), |chosen| able.contains(&chosen)), "{layout:?} by {fit:?}");
    let (size, sizes) = (chosen.map(|block| block.size), able.iter().map(|block| block.size));
    match fit {
        Fit::Best if layout.align() <= 8 => assert_eq!(size, sizes.min()),
        Fit::Worst => assert_eq!(size, sizes.max()),
        Fit::First => assert_eq!(chosen.as_ref(), able.first()),
        _ => {}
    }
    chosen
}
