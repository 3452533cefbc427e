//! Guard pages for a few blocks, which turn a use after free or an overrun into a fault and a report. It owns the process's one
//! pool of such blocks, and touches `unwind`, `os`, and the tags of `chunks`.

mod pool;
pub(super) mod rate;
mod record;
mod report;
mod slots;
mod stacks;

pub(super) use pool::Pool;

use crate::os::fault::{self, Access};
use crate::support::sync::SyncWord;
use core::sync::atomic::Ordering::{Acquire, Release};

/// The pool's start, or zero. It is never unmapped, because allocators go on comparing addresses with it. Acquire and release:
/// the pool is made before it is used.
static POOL: SyncWord = SyncWord::new(0);

pub(super) fn pool() -> Option<&'static Pool> {
    // SAFETY: an address that is not zero is a pool's.
    Some(POOL.load(Acquire)).filter(|&start| start != 0).map(|start| unsafe { Pool::around(start) })
}

fn on_fault(access: &Access) {
    pool().inspect(|pool| pool.explain(access));
}

/// Has about one block in `one_in` guarded from now on, or none if that is zero. It fails if there is no memory for the pool.
/// Callers that start guarding take turns.
pub(super) fn start(one_in: u32) -> Option<()> {
    if one_in > 0 && pool().is_none() {
        POOL.store(Pool::map()?, Release);
    }
    fault::report_to(on_fault);
    rate::set(one_in);
    Some(())
}
