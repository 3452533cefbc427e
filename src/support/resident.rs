//! Why a process is as large as it is.

use core::fmt;

/// What the resident memory of a `SnugAlloc` is spent on. The parts add up to what the system counts for it.
///
/// Linux is asked which pages are resident. Elsewhere, pages that were given out and never written count too.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();
///
/// fn main() {
///     let mut blocks: Vec<Box<[u8; 64]>> = (0..100_000).map(|_| Box::new([1; 64])).collect();
///     let few: Vec<_> = blocks.drain(..).step_by(50).collect();
///     let resident = ALLOCATOR.stats().resident().unwrap();
///     assert!(resident.pinned_bytes > 10 * 64 * few.len());
///     println!("{resident}");
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Resident {
    /// What the program asked for and has not freed.
    pub live_bytes: usize,
    /// What those blocks got beyond that. A block does not record the size that was asked for, so this is estimated
    /// from recent requests in each size class.
    pub rounding_bytes: usize,
    /// Freed blocks in threads' caches, and the slabs that only those keep.
    pub cached_bytes: usize,
    /// Free pages, which will go back to the system.
    pub idle_bytes: usize,
    /// Free space that cannot go back, because it shares a page or a slab with live blocks.
    pub pinned_bytes: usize,
    /// Headers, and the allocator's tables.
    pub record_bytes: usize,
}

impl Resident {
    /// The sum of the parts.
    #[must_use]
    pub fn total_bytes(&self) -> usize {
        self.parts().into_iter().fold(0, usize::saturating_add)
    }
}

/// Not public API: the program `snug` shares it.
#[doc(hidden)]
impl Resident {
    pub const PARTS: usize = 6;
    /// Each part's name in a file.
    pub const KEYS: [&str; Self::PARTS] =
        ["live_bytes", "rounding_bytes", "cached_bytes", "idle_bytes", "pinned_bytes", "record_bytes"];
    /// Its name and its meaning for people.
    pub const LEGEND: [(&str, &str); Self::PARTS] = [
        ("live", "asked for, and not freed"),
        ("rounding", "added to those blocks (an estimate)"),
        ("cached", "freed, in threads' caches"),
        ("idle", "free pages that will go back"),
        ("pinned", "free, but on pages that live blocks keep"),
        ("records", "the allocator's own bookkeeping"),
    ];

    #[must_use]
    pub fn parts(&self) -> [usize; Self::PARTS] {
        let Resident { live_bytes, rounding_bytes, cached_bytes, idle_bytes, pinned_bytes, record_bytes } =
            *self;
        [live_bytes, rounding_bytes, cached_bytes, idle_bytes, pinned_bytes, record_bytes]
    }

    #[must_use]
    pub fn from_parts(parts: [usize; Self::PARTS]) -> Self {
        let [live_bytes, rounding_bytes, cached_bytes, idle_bytes, pinned_bytes, record_bytes] = parts;
        Resident { live_bytes, rounding_bytes, cached_bytes, idle_bytes, pinned_bytes, record_bytes }
    }
}

impl fmt::Display for Resident {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = self.total_bytes();
        let digits = total.checked_ilog10().unwrap_or(0) as usize + 1;
        write!(out, "resident  {total} bytes")?;
        for ((name, meaning), bytes) in Self::LEGEND.into_iter().zip(self.parts()) {
            let percent =
                (bytes as u64).saturating_mul(100).saturating_add(total as u64 / 2) / total.max(1) as u64;
            write!(out, "\n  {name:<8} {bytes:>digits$} {percent:>3}%  {meaning}")?;
        }
        Ok(())
    }
}

/// The resident memory in a `Stats`. It changes when the program touches a block, so it makes no two of them unequal.
#[derive(Clone, Copy, Debug, Default, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub(crate) struct Uncompared(pub(crate) Option<Resident>);

impl PartialEq for Uncompared {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl core::hash::Hash for Uncompared {
    fn hash<H: core::hash::Hasher>(&self, _: &mut H) {}
}
