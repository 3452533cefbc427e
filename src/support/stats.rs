//! The statistics that every allocator gives.

use super::corruption::Corruption;
#[cfg(has_os)]
use super::resident::{Resident, Uncompared};
use core::fmt;

/// How an allocator's memory is spent. Used, free and overhead bytes add up to the total.
///
/// ```
/// let heap = snugalloc::StaticHeap::<8192>::new();
/// heap.c_malloc(100).unwrap();
/// let stats = heap.stats();
/// assert_eq!(stats.used_bytes + stats.free_bytes + stats.overhead_bytes, 8192);
/// println!("{stats}");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Stats {
    /// All the memory that the allocator has.
    pub total_bytes: usize,
    /// Bytes of used blocks, rounding included and headers aside.
    pub used_bytes: usize,
    /// Bytes of free blocks, headers aside.
    pub free_bytes: usize,
    /// Headers, indexes and bytes that fit no block.
    pub overhead_bytes: usize,
    /// The number of used blocks.
    pub used_blocks: usize,
    /// The number of free blocks.
    pub free_blocks: usize,
    /// The most bytes that were ever in use at once. For `SnugAlloc` with no limit, it may leave out pages that another
    /// thread was freeing and taking again and again at that moment.
    pub peak_used_bytes: usize,
    /// The largest request, aligned to 8 or less, that can be served with no more memory.
    pub largest_free_block: usize,
    /// The longest free run of a `SnugAlloc`, which serves no single request if it is very long. Otherwise zero.
    pub(crate) longest_run: usize,
    pub(crate) damage: Option<Corruption>,
    #[cfg(has_os)]
    pub(crate) resident: Uncompared,
}

impl Stats {
    /// The statistics before any block is counted: all is overhead.
    pub(crate) fn of_empty(total_bytes: usize, peak_used_bytes: usize) -> Self {
        Stats { total_bytes, overhead_bytes: total_bytes, peak_used_bytes, ..Stats::default() }
    }

    /// Counts `blocks` of `size` bytes each, which were overhead until now.
    pub(crate) fn count(&mut self, blocks: usize, size: usize, are_free: bool) {
        self.overhead_bytes = self.overhead_bytes.saturating_sub(blocks * size);
        if are_free {
            self.free_blocks += blocks;
            self.free_bytes += blocks * size;
        } else {
            self.used_blocks += blocks;
            self.used_bytes += blocks * size;
        }
    }

    /// What a `SnugAlloc`'s resident memory is spent on. A fixed heap does not know. It plays no part in `==`.
    #[cfg(has_os)]
    #[must_use]
    pub fn resident(&self) -> Option<Resident> {
        self.resident.0
    }

    /// The damage that was found while counting. The figures are then not to be trusted.
    ///
    /// `stats()` verifies the headers and links that it reads. `check()` looks further, and so does a snapshot.
    ///
    /// ```
    /// let heap = snugalloc::StaticHeap::<1024>::new();
    /// let block = heap.c_malloc(8).unwrap();
    /// let header = std::ptr::with_exposed_provenance_mut::<u32>(block.addr().get() - 4);
    /// // SAFETY: the word is in the heap, and nothing is allocated or freed afterwards.
    /// unsafe { header.write(0) };
    /// assert_eq!(heap.stats().damage().unwrap().address, header.addr());
    /// ```
    #[must_use]
    pub fn damage(&self) -> Option<Corruption> {
        self.damage
    }

    /// The line that any text made from these figures starts with, if the heap is damaged.
    pub(crate) fn write_damage(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.damage.map_or(Ok(()), |damage| writeln!(out, "DAMAGED   {damage}"))
    }

    /// The share of the free bytes that lies outside the largest free stretch, from 0 to 1.
    #[must_use]
    pub fn fragmentation(&self) -> f32 {
        if self.free_blocks <= 1 {
            0.0
        } else {
            self.scattered_bytes() as f32 / self.free_bytes.max(1) as f32
        }
    }

    fn scattered_bytes(&self) -> usize {
        self.free_bytes.saturating_sub(self.largest_free_block.max(self.longest_run))
    }

    /// Fragmentation without floating point, which would add kilobytes to a firmware image.
    pub(crate) fn fragmentation_percent(&self) -> usize {
        let scale = if self.free_bytes > usize::MAX / 100 { 128 } else { 1 };
        if self.free_blocks <= 1 {
            0
        } else {
            self.scattered_bytes() / scale * 100 / (self.free_bytes / scale).max(1)
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stats { total_bytes, used_bytes, free_bytes, overhead_bytes, used_blocks, free_blocks, .. } =
            self;
        let [used_blocks, free_blocks] =
            [used_blocks, free_blocks].map(|&blocks| super::count::count(blocks, "block"));
        self.write_damage(out)?;
        writeln!(out, "total     {total_bytes} bytes")?;
        writeln!(out, "used      {used_bytes} bytes in {used_blocks}, peak {}", self.peak_used_bytes)?;
        writeln!(out, "free      {free_bytes} bytes in {free_blocks}, largest {}", self.largest_free_block)?;
        write!(out, "overhead  {overhead_bytes} bytes, fragmentation {}%", self.fragmentation_percent())?;
        #[cfg(has_os)]
        if let Some(resident) = self.resident() {
            write!(out, "\n{resident}")?;
        }
        Ok(())
    }
}
