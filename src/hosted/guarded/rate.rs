//! Which allocations are guarded. The distances between them are random, so that no pattern of requests is always passed over.

use crate::os;
use crate::support::checksum::mix_widely;
use crate::support::sync::{AtomicU32, AtomicUsize};
use core::sync::atomic::Ordering::Relaxed;

/// The mean distance, or zero for no guarding. Relaxed: a thread that is to guard a block looks for the pool itself.
static ONE_IN: AtomicU32 = AtomicU32::new(0);
/// Relaxed: it only makes each draw differ.
static DRAWS: AtomicUsize = AtomicUsize::new(0);

/// A timer compares distances as signed numbers of 32 bits.
pub(super) fn set(one_in: u32) {
    ONE_IN.store(one_in.min(1 << 30), Relaxed);
}

#[inline(always)]
pub(in crate::hosted) fn is_on() -> bool {
    ONE_IN.load(Relaxed) != 0
}

/// A number below `bound`, which is not zero. The time keeps forked workers from drawing alike.
fn below(bound: u32) -> u32 {
    let seed = mix_widely((&raw const DRAWS).addr() as u64, os::now_micros().into());
    (mix_widely(seed, DRAWS.fetch_add(1, Relaxed) as u64) % u64::from(bound)) as u32
}

/// How many allocations it is to the next that is guarded, that one included; or zero for no guarding.
pub(in crate::hosted) fn distance() -> u32 {
    match ONE_IN.load(Relaxed) {
        0 => 0,
        one_in => 1 + below(2 * one_in - 1),
    }
}

/// Whether an allocation of a thread that counts none is guarded.
pub(in crate::hosted) fn is_drawn() -> bool {
    match ONE_IN.load(Relaxed) {
        0 => false,
        one_in => below(one_in) == 0,
    }
}
