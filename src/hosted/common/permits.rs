//! Permits: locks of which any one will do. A call holds one while it has opened another lock for a system call, and what
//! that lock guards is between two states. Whoever wants to see a whole heap takes them all, so they hold up nobody else.

use super::per_shard::{FEW_SHARDS, PerShard};
use crate::os::{Guard, Mutex};

#[repr(align(64))]
pub(crate) struct Permit(pub(crate) Mutex<()>);

/// All zeros is a value with every permit free.
pub(crate) struct Permits(pub(crate) PerShard<Permit>);

impl Permits {
    /// How many there are with that many `shards` in use. Threads that have no shard need some too.
    pub(crate) fn count(shards: usize) -> usize {
        shards.max(FEW_SHARDS)
    }

    /// The first that is free, from that of the shard `home` on. It waits only if all are taken.
    #[inline(never)]
    pub(crate) fn take(&self, home: usize, shards: usize) -> Guard<'_, ()> {
        let (count, permit) = (Self::count(shards), |number: usize| &self.0.get(number).0);
        (home..count)
            .chain(0..home)
            .find_map(|it| permit(it).try_lock())
            .unwrap_or_else(|| permit(home).lock())
    }
}
