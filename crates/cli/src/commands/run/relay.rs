//! Standing between a child and whoever signals or waits for this process.

use crate::failure::tell;
use std::io;
use std::mem::zeroed;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::{Duration, Instant};

/// The signals by which a user or a supervisor ends a program.
const ENDINGS: [i32; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];
/// How long a child's descendants may outlive it before anything is said, or before they are left if it was told to end.
const GRACE: Duration = Duration::from_secs(2);

/// What a caller has to do with the child.
pub struct Hooks<'caller> {
    /// It hears of the child's id.
    pub started: &'caller dyn Fn(u32),
    /// It may deal with a signal, which is then not relayed.
    pub intercept: &'caller dyn Fn(i32) -> bool,
    /// Whether to wait for all of the child's descendants too, such as a daemon.
    pub waits_for_all: bool,
}

/// The signals that this process takes one by one, while they are blocked.
struct Relayed(libc::sigset_t);

impl Relayed {
    /// The next one that comes `within` that time, and the process that sent it, if one did.
    fn next(&self, within: Duration) -> Option<(i32, Option<u32>)> {
        let time = libc::timespec { tv_sec: within.as_secs() as _, tv_nsec: within.subsec_nanos().into() };
        // SAFETY: the record is plain numbers, and the call writes only to it.
        unsafe {
            let mut info: libc::siginfo_t = zeroed();
            let signal = libc::sigtimedwait(&raw const self.0, &raw mut info, &raw const time);
            (signal > 0).then(|| (signal, (info.si_code <= libc::SI_USER).then(|| info.si_pid() as u32)))
        }
    }
}

/// Collects the children that have ended, or just `child` unless it is `all`. Gives its status if it is among them, and tells
/// whether any is left.
fn reap(child: u32, all: bool) -> (Option<ExitStatus>, bool) {
    let (mut found, mut status) = (None, 0);
    loop {
        // SAFETY: the call writes only to the status.
        match unsafe {
            libc::waitpid(if all { -1 } else { child as libc::pid_t }, &raw mut status, libc::WNOHANG)
        } {
            ended @ ..=0 => return (found, ended == 0),
            ended if ended as u32 == child => found = Some(ExitStatus::from_raw(status)),
            _ => {}
        }
    }
}

/// Relays signals until `child` has ended. Gives its status, and tells whether it was told to end.
fn await_child(child: u32, relayed: &Relayed, hooks: &Hooks<'_>) -> io::Result<(ExitStatus, bool)> {
    // SAFETY: the calls have no conditions.
    let leads_session = unsafe { libc::getsid(0) == libc::getpid() };
    let mut was_told = false;
    loop {
        match reap(child, hooks.waits_for_all) {
            (Some(status), _) => return Ok((status, was_told)),
            (None, false) => return Err(io::Error::last_os_error()),
            (None, true) => {}
        }
        let Some((signal, sender)) = relayed.next(Duration::from_secs(i32::MAX as u64)) else { continue };
        // A hang-up goes to the leader of a session alone.
        let is_ours_alone =
            (signal == libc::SIGHUP && leads_session) || sender.is_some_and(|sender| sender != child);
        if is_ours_alone && (hooks.intercept)(signal) {
            continue;
        }
        was_told |= ENDINGS.contains(&signal);
        if is_ours_alone {
            // SAFETY: the child has not been collected, so the id is still its own.
            unsafe { libc::kill(child as libc::pid_t, signal) };
        }
    }
}

/// Waits for the processes that the child has left behind, until a signal tells this one to end.
fn await_orphans(relayed: &Relayed, hooks: &Hooks<'_>, was_told: bool) {
    let (since, mut has_said) = (Instant::now(), false);
    while reap(0, true).1 {
        if since.elapsed() > GRACE && !std::mem::replace(&mut has_said, true) {
            if was_told {
                return tell(
                    "snug: some of the program's children are still running. Their profiles are as of now.",
                );
            }
            tell(
                "snug: the program has ended, but not all of its children. Ctrl-C saves their profiles, and leaves them.",
            );
        }
        if relayed
            .next(GRACE / 4)
            .is_some_and(|(signal, _)| !(hooks.intercept)(signal) && ENDINGS.contains(&signal))
        {
            return;
        }
    }
}

/// Runs `command` to its end, and hands it the signals that other processes send to this one. Those from
/// the terminal reach it by themselves. Gives the child's id too.
pub fn run(mut command: Command, hooks: &Hooks<'_>) -> io::Result<(ExitStatus, u32)> {
    // SAFETY: signal sets are plain numbers, and each call gets pointers to them. The closure calls only functions that are
    // safe after `fork`.
    let (relayed, before) = unsafe {
        let (mut relayed, mut before) = (zeroed(), zeroed());
        libc::sigfillset(&raw mut relayed);
        // These stop this process along with the child, so that a shell's job control works.
        for stop in [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU] {
            libc::sigdelset(&raw mut relayed, stop);
        }
        libc::sigprocmask(libc::SIG_BLOCK, &raw const relayed, &raw mut before);
        if hooks.waits_for_all {
            libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
        }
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
        (Relayed(relayed), before)
    };
    let child = command.spawn()?.id();
    (hooks.started)(child);
    let (status, was_told) = await_child(child, &relayed, hooks)?;
    if hooks.waits_for_all {
        await_orphans(&relayed, hooks, was_told);
    }
    // What is pending was meant for the child. From here on, a signal can end this process.
    while relayed.next(Duration::ZERO).is_some() {}
    // SAFETY: the call only reads the set.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, &raw const before, std::ptr::null_mut()) };
    Ok((status, child))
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
