//! Very large blocks, each a mapping of its own, and a few freed mappings kept for reuse.
//!
//! The records lie elsewhere, so a block is never touched on the allocator's account.

use super::ledger::Ledger;
use super::ordered::{Node, Ordered};
use super::space::{Grant, Idle};
use crate::heap::{HARDENED, Heap};
use crate::os::memory;
use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{self, NonNull};

/// The longest mapping that keeps idle bytes.
const MAX_KEPT: usize = 40 << 20;
/// The most bytes of all spare mappings.
const MAX_SPARE: usize = 2 * MAX_KEPT;
/// Above this, fresh pages are a cheaper source of zeros than clearing a spare.
const MAX_CLEARED: usize = 8 << 20;

#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub(super) start: usize,
    pub(super) len: usize,
    /// The bytes that the block's owner may use, or zero for a spare. The rest is idle.
    pub(super) used: usize,
    /// Whether it was unchanged at the last pass over stale memory.
    stale: bool,
}

impl Extent {
    /// A hardened build keeps none, so that a late write faults.
    fn may_keep_idle(self) -> bool {
        !HARDENED && self.len <= MAX_KEPT
    }

    fn bytes(self) -> Range<usize> {
        self.start..self.start + self.len
    }
}

type Record = NonNull<Node<Extent>>;

pub(super) struct Mappings {
    /// By address.
    pub(super) live: Ordered<Extent>,
    /// By length.
    pub(super) spare: Ordered<Extent>,
    pub(super) live_count: usize,
    spare_bytes: usize,
    /// The bytes of live mappings that are idle.
    slack: usize,
    pub(super) records: Heap,
    /// The newest of the mappings that `records` lie in. Each starts with the one before it, or an empty range.
    newest_records: Range<usize>,
    /// The blocks freed last, to tell a double free from a foreign pointer.
    freed: [usize; 32],
}

impl Mappings {
    pub(super) const fn new() -> Self {
        let (live, spare) = (Ordered::EMPTY, Ordered::EMPTY);
        Mappings {
            live,
            spare,
            live_count: 0,
            spare_bytes: 0,
            slack: 0,
            records: Heap::new(),
            newest_records: 0..0,
            freed: [0; 32],
        }
    }

    fn new_record(&mut self) -> Option<Record> {
        let layout = Layout::new::<Node<Extent>>();
        let record = self.records.allocate(layout).ok().or_else(|| {
            let more = memory::map_records(self.records.used_bytes().clamp(4096, 1 << 20))?;
            let front = ptr::with_exposed_provenance_mut::<Range<usize>>(more.start);
            // SAFETY: the mapping is new, and stays for as long as the records are used.
            unsafe {
                front.write(core::mem::replace(&mut self.newest_records, more.clone()));
                self.records.add_region(front.add(1).cast(), more.len() - size_of::<Range<usize>>()).ok()?;
            }
            self.records.allocate(layout).ok()
        });
        record.map(NonNull::cast)
    }

    /// Files `extent` under `record`, or frees the record if there is no extent.
    ///
    /// # Safety
    /// `record` is from `new_record` and in no tree. The extent is a whole mapping that no record has.
    unsafe fn put(&mut self, record: Record, extent: Option<Extent>, ledger: &Ledger) {
        // SAFETY: the caller's promise.
        unsafe {
            let Some(extent) = extent else {
                return self.records.deallocate(record.cast(), Layout::new::<Node<Extent>>());
            };
            record.write(Node::new(extent));
            ledger.change_idle(0, extent.len - extent.used);
            if extent.used == 0 {
                self.spare_bytes += extent.len;
                self.spare.insert(record, (extent.len, extent.start));
            } else {
                (self.live_count, self.slack) = (self.live_count + 1, self.slack + extent.len - extent.used);
                self.live.insert(record, (extent.start, 0));
            }
        }
    }

    /// Takes a record out of its tree, and files what `work` makes of its extent.
    ///
    /// # Safety
    /// `record` is in one of the trees, and `work` tells truly what is left of the mapping.
    unsafe fn change(
        &mut self,
        record: Record,
        ledger: &Ledger,
        work: impl FnOnce(Extent) -> Option<Extent>,
    ) {
        // SAFETY: the caller's promise.
        unsafe {
            let extent = record.as_ref().value;
            ledger.change_idle(extent.len - extent.used, 0);
            if extent.used == 0 {
                self.spare_bytes -= extent.len;
                self.spare.remove(record);
            } else {
                (self.live_count, self.slack) =
                    (self.live_count - 1, self.slack - (extent.len - extent.used));
                self.live.remove(record);
            }
            self.put(record, work(extent), ledger);
        }
    }

    fn find(&self, start: usize) -> Option<(Record, Extent)> {
        // SAFETY: the record is in the tree, which is borrowed.
        let found = self.live.first_from((start, 0)).map(|record| (record, unsafe { record.as_ref().value }));
        found.filter(|(_, extent)| extent.start == start)
    }

    /// The usable bytes of the block at `start`.
    pub(super) fn capacity(&self, start: usize) -> Option<usize> {
        self.find(start).map(|(_, extent)| extent.used)
    }

    pub(super) fn was_freed(&self, start: usize) -> bool {
        start != 0 && self.freed.contains(&start)
    }

    /// `size` is not zero, and can be rounded up to a page.
    pub(super) fn take(&mut self, size: usize, align: usize, zeroed: bool, ledger: &Ledger) -> Option<Grant> {
        let used = size.next_multiple_of(memory::page_size());
        ledger.spend(used, || {
            let reused = (!zeroed || used <= MAX_CLEARED).then(|| self.reuse(used, align, ledger)).flatten();
            reused.or_else(|| {
                let record = self.new_record()?;
                let start = memory::map(used, align);
                // SAFETY: both the record and the mapping are new.
                unsafe {
                    self.put(
                        record,
                        start.map(|start| Extent { start, len: used, used, stale: false }),
                        ledger,
                    )
                };
                start.map(|start| Grant::new(start, used, 0))
            })
        })
    }

    /// The shortest spare that is long enough, or else the longest, lengthened.
    fn reuse(&mut self, used: usize, align: usize, ledger: &Ledger) -> Option<Grant> {
        let record = self.spare.first_from((used, 0)).or_else(|| self.spare.last())?;
        // SAFETY: the record is in a tree, and nobody uses a spare.
        unsafe {
            let spare = Some(record.as_ref().value).filter(|spare| spare.start.is_multiple_of(align))?;
            let extent = lengthened(spare, used, align)?;
            self.change(record, ledger, |_| Some(extent));
            Some(Grant::new(extent.start, used, used.min(spare.len)))
        }
    }

    /// Frees the block at `start`, unless there is none.
    ///
    /// # Safety
    /// Nobody uses the block afterwards.
    pub(super) unsafe fn give(&mut self, start: usize, ledger: &Ledger) -> Option<()> {
        let (record, extent) = self.find(start)?;
        self.freed.copy_within(1.., 0);
        self.freed[self.freed.len() - 1] = start;
        ledger.refund(extent.used);
        let is_kept = extent.may_keep_idle() && self.spare_bytes + extent.len <= MAX_SPARE;
        let spare = Extent { used: 0, stale: false, ..extent };
        // SAFETY: the record is in a tree, and the caller gives the block up.
        unsafe { self.change(record, ledger, |_| if is_kept { Some(spare) } else { without_idle(spare) }) };
        Some(())
    }

    /// Gives the block at `start` room for `size` bytes without copying, and tells where it then is.
    ///
    /// # Safety
    /// The block is the caller's, who gives up its bytes past `size`. `size` is as for `take`.
    pub(super) unsafe fn resize(
        &mut self,
        start: usize,
        size: usize,
        align: usize,
        ledger: &Ledger,
    ) -> Option<usize> {
        let ((record, old), used) = (self.find(start)?, size.next_multiple_of(memory::page_size()));
        // SAFETY: the caller's promise, and the record is in a tree.
        unsafe {
            let new = ledger.spend(used.saturating_sub(old.used), || lengthened(old, used, align))?;
            ledger.refund(old.used.saturating_sub(used));
            self.change(record, ledger, |_| if new.may_keep_idle() { Some(new) } else { without_idle(new) });
            Some(new.start)
        }
    }

    /// Gives about `wanted` idle bytes back to the system, and tells how many.
    pub(super) fn purge(&mut self, which: Idle, wanted: usize, ledger: &Ledger) -> usize {
        let before = self.spare_bytes + self.slack;
        for is_spare in [true, false] {
            let mut from = (0, 0);
            while before - (self.spare_bytes + self.slack) < wanted && (is_spare || self.slack > 0) {
                let Some(record) = if is_spare { &self.spare } else { &self.live }.first_from(from) else {
                    break;
                };
                // SAFETY: the record is in a tree, and nobody uses idle bytes.
                unsafe {
                    let (extent, key) = (record.as_ref().value, record.as_ref().key());
                    from = (key.0, key.1 + 1);
                    if extent.used < extent.len {
                        let is_due = extent.stale || which != Idle::Stale;
                        let aged = Extent { stale: true, ..extent };
                        self.change(record, ledger, |_| if is_due { without_idle(aged) } else { Some(aged) });
                    }
                }
            }
        }
        before - (self.spare_bytes + self.slack)
    }

    /// Unmaps the records. Live blocks stay.
    ///
    /// # Safety
    /// The value is not used afterwards.
    pub(super) unsafe fn dismantle(&mut self) {
        while !self.newest_records.is_empty() {
            // SAFETY: the caller's promise. Each mapping is read before it goes.
            unsafe {
                let older = ptr::with_exposed_provenance::<Range<usize>>(self.newest_records.start).read();
                memory::unmap(core::mem::replace(&mut self.newest_records, older));
            }
        }
    }
}

/// `extent` with `used` bytes in use, its mapping lengthened if need be.
///
/// # Safety
/// Nobody else uses the mapping during the call.
unsafe fn lengthened(extent: Extent, used: usize, align: usize) -> Option<Extent> {
    let may_move = align <= memory::page_size();
    let start = if used > extent.len {
        // SAFETY: the caller's promise.
        unsafe { memory::resize(extent.bytes(), used, may_move) }?
    } else {
        extent.start
    };
    Some(Extent { start, len: extent.len.max(used), used, stale: false })
}

/// What is left of `extent` after unmapping its idle bytes. If the system refuses, they stay idle, and a
/// later pass tries again.
///
/// # Safety
/// Nobody uses the idle bytes.
unsafe fn without_idle(extent: Extent) -> Option<Extent> {
    // SAFETY: the caller's promise.
    unsafe {
        if extent.used == extent.len
            || (extent.used > 0 && memory::resize(extent.bytes(), extent.used, false).is_some())
        {
            return Some(Extent { len: extent.used, ..extent });
        }
        if extent.used == 0 && memory::unmap(extent.bytes()) {
            return None;
        }
        // At the limit on mappings the addresses must stay, but their memory need not. Only Unix keeps
        // discarded pages usable.
        if cfg!(unix) {
            memory::discard(extent.start + extent.used..extent.bytes().end);
        }
    }
    Some(extent)
}
