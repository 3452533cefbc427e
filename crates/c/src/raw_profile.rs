//! Writing a profile inside the program, which must go on as if nothing had happened.

use crate::process::ALLOCATOR;
use crate::tls::local;
use core::ptr::null_mut;
use snugalloc::profile::control;
use snugalloc::profile::pprof::Profile;
use std::io;

/// Takes back the signal that a write beyond `ulimit -f` has raised, which would end the process. It is blocked.
fn take_back_signal() {
    // SAFETY: a set of signals and a time are plain numbers, which the calls only read once they are filled.
    unsafe {
        let (mut only, no_time) = core::mem::zeroed();
        libc::sigaddset(&raw mut only, libc::SIGXFSZ);
        libc::sigtimedwait(&raw const only, null_mut(), &raw const no_time);
    }
}

/// Has `keep` save the raw profile, and `tell` hear of a failure.
pub fn save_raw(
    keep: &mut dyn FnMut(&Profile) -> io::Result<()>,
    tell: &dyn Fn(&io::Error),
) -> io::Result<()> {
    let save = || {
        let saved = local().unsampled_and_uncached(|| control::with_raw(&ALLOCATOR, keep));
        saved.inspect_err(tell).inspect_err(|_| take_back_signal())
    };
    snugalloc::unnoticed(|| snugalloc::with_no_signals(save))
}
