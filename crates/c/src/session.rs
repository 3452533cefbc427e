//! What a process owes to `snug run` or to `SNUG_PROFILE`: its profile, and reports while it runs and at its end. The child of
//! a `fork` begins anew, so that no block is in two profiles.

use crate::environment::{Room, is_in_use, kept_path, open, variable};
use crate::fatal::say;
use crate::peak::keep_peak;
use crate::process::ALLOCATOR;
use crate::reporter::Reporter;
use crate::standalone::Destination;
use crate::tls::local;
use core::cell::UnsafeCell;
use core::ffi::c_int;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use snugalloc::profile::{Address, Channel, Series, Standalone, control};
use snugalloc::unnoticed;
use std::sync::{Mutex, OnceLock};

/// Who saves the profile.
enum Saver {
    /// `snug run` does. With `--children`, each process gets its channel from this address.
    Snug {
        children: Option<Address>,
    },
    Itself(Destination),
}

struct Session {
    saver: Saver,
    reporter: Reporter,
    /// Saves the snapshot, if one is wanted.
    save_snapshot: fn(),
}

/// What the reports of one process have come to.
struct Reports {
    is_over: bool,
    /// The files, once it has saved one itself.
    series: Option<Series>,
}

/// The lock is held while a report is made. The child of a `fork` replaces it, since its holder may be left behind.
struct Turn(UnsafeCell<Mutex<Reports>>);

// SAFETY: the cell is written only in a process that has one thread.
unsafe impl Sync for Turn {}

const NO_REPORTS: Reports = Reports { is_over: false, series: None };
static TURN: Turn = Turn(UnsafeCell::new(Mutex::new(NO_REPORTS)));
static SESSION: OnceLock<Session> = OnceLock::new();
/// The process that the session is for, or zero once that is ending. Relaxed: it is set before there is a thread that reports.
static PROCESS: AtomicU32 = AtomicU32::new(0);

/// A child has none unless it has begun anew.
fn own_session() -> Option<&'static Session> {
    SESSION.get().filter(|_| PROCESS.load(Relaxed) == std::process::id())
}

impl Session {
    fn has_profile(&self) -> bool {
        self.reporter.channel.wishes().interval > 0
    }
}

/// Whether `snug run` reads this process's profile.
pub fn is_profiled_for_snug() -> bool {
    own_session().is_some_and(|session| matches!(session.saver, Saver::Snug { .. }) && session.has_profile())
}

fn install(saver: Saver, reporter: Reporter, save_snapshot: fn()) -> &'static Channel {
    PROCESS.store(std::process::id(), Relaxed);
    &SESSION.get_or_init(|| Session { saver, reporter, save_snapshot }).reporter.channel
}

/// Opens this process's channel to `snug run`, if it runs under that. The result is `None` if it should have a channel
/// and could not open or begin it.
fn join_snug(is_first: bool, save_snapshot: fn()) -> Option<()> {
    let Some(path) = variable(Channel::VARIABLE) else { return Some(()) };
    let server = variable(Channel::SERVER_VARIABLE).and_then(|text| Address::parse(text.to_bytes()));
    let children = server.filter(|_| variable(Channel::CHILDREN_VARIABLE).is_some());
    let file = match children {
        // The path is closed to a process that has become another user.
        _ if is_first => open(path, libc::O_RDWR).or_else(|| server?.ask())?,
        Some(server) if let Some(file) = server.ask() => file,
        _ => {
            open(path, libc::O_RDWR)
                .and_then(|file| Channel::open(&file).ok())
                .inspect(Channel::note_left_out);
            return Some(());
        }
    };
    let reporter = Reporter { channel: Channel::open(&file).ok()?, every: None, report: report_meanwhile };
    install(Saver::Snug { children }, reporter, save_snapshot)
        .begin(&file, &ALLOCATOR, keep_peak)
        .then_some(())
}

/// Begins the profile that `SNUG_PROFILE` asks for, if it does. It runs once.
fn begin_alone() -> Option<()> {
    static mut ROOM: Room = [0; _];
    let Some(path) = variable(c"SNUG_PROFILE") else { return Some(()) };
    // SAFETY: the function runs once.
    let path = kept_path(path, unsafe { &mut *core::ptr::addr_of_mut!(ROOM) })?;
    let Standalone { wishes, every, keep } = Standalone::read();
    let reporter = Reporter { channel: Channel::private(wishes).ok()?, every, report: report_meanwhile };
    control::start(&ALLOCATOR, wishes.interval).ok()?;
    install(Saver::Itself(Destination::new(path, keep)), reporter, || ());
    Some(())
}

/// Begins the profile that the environment asks for, and tells whether that is done. It runs inside the first call to
/// malloc, which the C library may then call again.
pub fn begin(is_first: bool, save_snapshot: fn()) -> bool {
    // Relaxed: a thread that is told no asks again.
    static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if !HAS_BEGUN.swap(true, Relaxed) {
        if is_in_use() && unnoticed(|| join_snug(is_first, save_snapshot)).is_none() {
            say(b"snugalloc: cannot map the memory that snug run shares with the program\n");
        }
        if is_in_use() && SESSION.get().is_none() && begin_alone().is_none() {
            say(b"snugalloc: SNUG_PROFILE is ignored: its path is too long, or there is no memory\n");
        }
        IS_DONE.store(true, Relaxed);
    }
    IS_DONE.load(Relaxed)
}

/// Brings the profile up to date, and runs `write`, unless the last report has been made.
fn report(session: &Session, is_last: bool, write: &dyn Fn()) {
    // SAFETY: the lock is replaced only in a process that has one thread, and not in the middle of this.
    let Some(mut reports) = unsafe { &*TURN.0.get() }.lock().ok().filter(|reports| !reports.is_over) else {
        return;
    };
    reports.is_over = is_last;
    match &session.saver {
        Saver::Snug { .. } => Channel::measure(&ALLOCATOR),
        Saver::Itself(destination) => destination.save(&mut reports.series, is_last),
    }
    local().unsampled(write);
}

fn report_meanwhile() {
    own_session().inspect(|session| report(session, false, &session.save_snapshot));
}

/// For an `exit` at which no report can be made.
pub fn give_up() {
    if let Some(Session { saver: Saver::Itself(destination), .. }) = own_session() {
        destination.tell(format_args!("a signal handler has called exit in the middle of malloc"));
    }
}

/// Makes the last report, at `exit`. `write` makes those that need no profile.
pub fn end(write: &dyn Fn()) {
    let Some(session) = own_session() else { return local().unsampled(write) };
    // A signal handler that forks meanwhile, or calls `exit` again, then finds no session.
    PROCESS.store(0, Relaxed);
    report(session, true, write);
    session.reporter.channel.note_reported();
}

/// Begins the profile of the child of a `fork`, with this `interval`, and tells whether it has.
fn begin_in_child(session: Option<&Session>, interval: usize) -> bool {
    let Some(Session { saver: Saver::Snug { children }, reporter: Reporter { channel, .. }, .. }) = session
    else {
        return control::start(&ALLOCATOR, interval).is_ok();
    };
    let Some(file) = children.and_then(|server| server.ask()) else {
        channel.note_left_out();
        return false;
    };
    // SAFETY: the child has one thread, and after a failure the session is not its own.
    unsafe { channel.turn_to(&file) && channel.begin(&file, &ALLOCATOR, keep_peak) }
}

extern "C" fn in_child() {
    // A process whose parent was left out has no channel that it could use.
    let is_heir = PROCESS.swap(0, Relaxed) != 0;
    let session = SESSION.get().filter(|session| is_heir && session.has_profile());
    let restart = || control::restart(&ALLOCATOR, |interval| begin_in_child(session, interval));
    let has_begun = unnoticed(|| local().unsampled_and_uncached(restart));
    if let Some(session) = session.filter(|_| has_begun) {
        // SAFETY: the child has one thread, which is in no report: only the last is made by a thread of the program's.
        unsafe { TURN.0.get().write(Mutex::new(NO_REPORTS)) };
        PROCESS.store(std::process::id(), Relaxed);
        session.reporter.start();
    }
}

/// Sees to it that the child of a `fork` begins anew.
pub fn watch_forks() {
    // Relaxed: the C library orders the registration.
    static IS_WATCHING: AtomicBool = AtomicBool::new(false);
    if !IS_WATCHING.swap(true, Relaxed) {
        // SAFETY: the handler is a safe function.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
    }
}

extern "C" fn on_signal(_: c_int) {
    own_session().inspect(|session| session.reporter.channel.ask());
}

/// The part of the start that cannot be made inside malloc.
pub fn listen() {
    let Some(Session { saver, reporter, .. }) = own_session() else { return };
    watch_forks();
    if let Saver::Itself(destination) = saver {
        local().unsampled(|| destination.check());
    }
    if let signal @ 1.. = reporter.channel.wishes().signal {
        // SAFETY: an action is plain numbers, and the handler is a safe function.
        unsafe {
            let mut action: libc::sigaction = core::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (on_signal as *const () as usize, libc::SA_RESTART);
            libc::sigaction(signal, &raw const action, null_mut());
        }
    }
    reporter.start();
}
