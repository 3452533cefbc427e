//! Standing between a child and whoever signals or waits for this process.

use std::io;
use std::mem::zeroed;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};

/// Runs `command` to its end, and hands it the signals that other processes send to this one. Those from
/// the terminal reach it by themselves, and `intercept` may deal with one instead. Gives the child's id too.
pub fn run(mut command: Command, intercept: &dyn Fn(i32) -> bool) -> io::Result<(ExitStatus, u32)> {
    // SAFETY: signal sets and their records are plain numbers, and each call gets pointers to them. The
    // closure calls only functions that are safe after `fork`.
    unsafe {
        let (mut relayed, mut before) = (zeroed(), zeroed());
        libc::sigfillset(&raw mut relayed);
        // These stop this process along with the child, so that a shell's job control works.
        for stop in [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU] {
            libc::sigdelset(&raw mut relayed, stop);
        }
        libc::sigprocmask(libc::SIG_BLOCK, &raw const relayed, &raw mut before);
        let this = libc::getpid();
        let on_child = libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        command.pre_exec(move || {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            if libc::getppid() != this {
                libc::_exit(1);
            }
            libc::signal(libc::SIGCHLD, on_child);
            libc::sigprocmask(libc::SIG_SETMASK, &raw const before, std::ptr::null_mut());
            Ok(())
        });
        let mut child = command.spawn()?;
        loop {
            if let Some(status) = child.try_wait()? {
                // What is pending was meant for the child. From here on, a signal can end this process.
                let at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
                while libc::sigtimedwait(&raw const relayed, std::ptr::null_mut(), &raw const at_once) > 0 {}
                libc::sigprocmask(libc::SIG_SETMASK, &raw const before, std::ptr::null_mut());
                return Ok((status, child.id()));
            }
            let mut info: libc::siginfo_t = zeroed();
            let signal = libc::sigwaitinfo(&raw const relayed, &raw mut info);
            // A hang-up goes to the leader of a session alone.
            let is_ours_alone = signal == libc::SIGHUP && libc::getsid(0) == this;
            let is_sent = signal > 0 && info.si_code <= libc::SI_USER && info.si_pid() as u32 != child.id();
            if (is_ours_alone || is_sent) && !intercept(signal) {
                libc::kill(child.id() as libc::pid_t, signal);
            }
        }
    }
}

/// Ends as the child did: by the same signal, or with the same status.
pub fn pass_on(status: ExitStatus) -> ExitCode {
    let Some(signal) = status.signal() else { return ExitCode::from(status.code().unwrap_or(1) as u8) };
    // SAFETY: each call gets pointers to plain numbers.
    unsafe {
        let mut only = zeroed();
        libc::sigemptyset(&raw mut only);
        libc::sigaddset(&raw mut only, signal);
        // A core of this process would overwrite the child's.
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        libc::signal(signal, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_UNBLOCK, &raw const only, std::ptr::null_mut());
        libc::raise(signal);
    }
    ExitCode::from(128 + signal as u8)
}
