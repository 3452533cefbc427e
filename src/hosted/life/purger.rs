//! The purging thread, which does the upkeep of every allocator in a process that may make no calls.

use crate::hosted::common::controller::EPOCH_MS;
use crate::hosted::common::effort::{Effort, SHARE};
use crate::hosted::instance::{Instance, registry};
use crate::os::{self, background};
use core::cell::Cell;
use core::ffi::c_void;
use std::io;

extern "system" fn work(_: *mut c_void) -> os::ThreadResult {
    let is_behind = Cell::new(false);
    // SAFETY: this is the background thread, and it ends with the loop.
    while unsafe { background::rest(if is_behind.take() { 1 } else { EPOCH_MS / 2 }) } {
        registry::visit(0..=usize::MAX, &|instance: &Instance| {
            // SAFETY: this thread has no cache.
            let is_done = unsafe { instance.keep_up(os::now_ms(), None, Effort::new(SHARE)) };
            is_behind.set(is_behind.get() || !is_done);
        });
    }
    os::ThreadResult::default()
}

pub(in crate::hosted) fn start() -> io::Result<()> {
    background::start(work)
}

pub(super) fn stop() {
    background::end();
}

#[cfg(unix)]
pub(super) fn restart() {
    background::restart(work);
}
