//! The signals of what `snug run` starts: a program has them as this process was given them, and a thread has none.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

/// Relaxed: it is set before there are threads.
static WAS_PIPE_IGNORED: AtomicBool = AtomicBool::new(false);

/// Rust's runtime ignores `SIGPIPE` before `main`, and gives every program that it starts the default.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_THE_RUNTIME: extern "C" fn() = {
    extern "C" fn look() {
        // SAFETY: an action is plain numbers, and the call only writes to it.
        let action = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGPIPE, std::ptr::null(), &raw mut action);
            action
        };
        WAS_PIPE_IGNORED.store(action.sa_sigaction == libc::SIG_IGN, Relaxed);
    }
    look
};

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    if WAS_PIPE_IGNORED.load(Relaxed) {
        // SAFETY: `signal` is safe after `fork`.
        unsafe {
            command.pre_exec(|| {
                libc::signal(libc::SIGPIPE, libc::SIG_IGN);
                Ok(())
            })
        };
    }
    command
}

/// Starts a thread with all signals blocked, so that they reach the thread that relays them.
pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    snugalloc::with_no_signals(|| thread::Builder::new().spawn(work))
}
