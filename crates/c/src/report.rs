//! What `snug run` asks for through the environment: a trace, and statistics and a snapshot at exit.
//!
//! Only the process named by `SNUG_PID` writes them, so a child never spoils its parent's files.

use crate::environment::{Room, is_in_use, kept_path, open, variable};
use crate::errno::no_memory;
use crate::fatal::say;
use crate::process::{ALLOCATOR, Counted};
#[cfg(feature = "profile")]
use crate::{peak, session};
use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use snugalloc::inspect::{Recorder, TraceFile, TraceRing, TraceSink};
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;

/// Programs use and reuse low descriptors freely, so that of a [`Sink::File`] lies above this where it can.
const HIGH_DESCRIPTOR: i32 = 900;

unsafe extern "C" {
    static mut environ: *const *const c_char;
}

pub enum Sink {
    Ring(TraceRing),
    /// An older `snug` names the trace's file, and no ring.
    File(TraceFile),
}

impl Sink {
    fn inner(&self) -> &dyn TraceSink {
        match self {
            Sink::Ring(ring) => ring,
            Sink::File(file) => file,
        }
    }
}

impl TraceSink for Sink {
    fn write_line(&self, line: &str) {
        self.inner().write_line(line);
    }

    fn is_listening(&self) -> bool {
        self.inner().is_listening()
    }
}

struct Plan {
    process: u32,
    stats: Option<&'static Path>,
    snapshot: Option<&'static Path>,
    /// The file in which `snug` hears that a report could not be written. The program may close its standard error.
    failed: Option<&'static Path>,
    recorder: Option<Recorder<Counted, Sink>>,
}

static PLAN: OnceLock<Option<Plan>> = OnceLock::new();
/// Which way the calls go. Relaxed: a thread that sees the first looks at the plan.
static WAY: AtomicU8 = AtomicU8::new(MAYBE_TRACED);
const MAYBE_TRACED: u8 = 0;
const PLAIN: u8 = 1;
const COUNTED: u8 = 2;

fn open_ring(path: &CStr) -> Option<Sink> {
    TraceRing::attach(&open(path, libc::O_RDWR)?).ok().map(Sink::Ring)
}

fn open_file(path: &CStr) -> Option<Sink> {
    let low = open(path, libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC)?;
    // SAFETY: the call makes a new descriptor, or fails.
    let file = unsafe {
        let high = libc::fcntl(low.as_raw_fd(), libc::F_DUPFD_CLOEXEC, HIGH_DESCRIPTOR);
        if high >= 0 { File::from_raw_fd(high) } else { low }
    };
    Some(Sink::File(file.into()))
}

fn open_sink() -> Option<Sink> {
    let sink =
        variable(TraceRing::VARIABLE).map(open_ring).or_else(|| variable(c"SNUG_TRACE").map(open_file))?;
    if sink.is_none() {
        say(b"snugalloc: cannot open the file for the trace\n");
    }
    sink
}

/// It runs once, inside the first call to malloc, so it does not allocate.
fn read_plan() -> Option<Plan> {
    static mut ROOMS: [Room; 3] = [[0; size_of::<Room>()]; 3];
    // SAFETY: the function runs once.
    let [stats, snapshot, failed] = unsafe { &mut *std::ptr::addr_of_mut!(ROOMS) };
    let process =
        variable(c"SNUG_PID")?.to_str().ok()?.parse().ok().filter(|&named| named == std::process::id())?;
    is_in_use().then_some(())?;
    let recorder = open_sink().map(|sink| Recorder::new(Counted, sink));
    Some(Plan {
        process,
        stats: variable(c"SNUG_STATS").and_then(|path| kept_path(path, stats)),
        snapshot: variable(c"SNUG_SNAPSHOT").and_then(|path| kept_path(path, snapshot)),
        failed: variable(c"SNUG_FAILED").and_then(|path| kept_path(path, failed)),
        recorder,
    })
}

/// Tells whether it is settled now if the process starts with a profile. Until then, every call comes here.
fn begin_profile(_is_first: bool) -> bool {
    cfg_select! {
        feature = "profile" => session::begin(_is_first, save_snapshot),
        _ => true,
    }
}

/// Whether calls are counted, or may be traced.
#[inline(always)]
pub fn is_watched() -> bool {
    WAY.load(Relaxed) != PLAIN
}

#[inline(always)]
pub fn recorder_if_any() -> Option<&'static Recorder<Counted, Sink>> {
    (WAY.load(Relaxed) == MAYBE_TRACED).then(recorder)?
}

/// Has the calls of threads that bind no cache counted from now on. Traced ones are anyway.
pub fn start_counting() {
    if recorder_if_any().is_none() && WAY.load(Relaxed) == PLAIN {
        WAY.store(COUNTED, Relaxed);
    }
}

#[cold]
fn recorder() -> Option<&'static Recorder<Counted, Sink>> {
    // SAFETY: only the pointer's value is read. It is null while the loader has not yet set it.
    let plan = PLAN.get().or_else(|| (!unsafe { environ }.is_null()).then(|| PLAN.get_or_init(read_plan)))?;
    let recorder = plan.as_ref().and_then(|plan| plan.recorder.as_ref());
    if begin_profile(plan.is_some()) && recorder.is_none() {
        _ = WAY.compare_exchange(MAYBE_TRACED, PLAIN, Relaxed, Relaxed);
    }
    recorder
}

fn ring() -> Option<&'static TraceRing> {
    if let Sink::Ring(ring) = recorder()?.sink() { Some(ring) } else { None }
}

extern "C" fn at_start() {
    extern "C" fn in_child() {
        ring().inspect(|ring| ring.detach());
    }
    if ring().is_some() {
        // SAFETY: the handler is a safe function.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
    }
    #[cfg(feature = "profile")]
    session::listen();
}

/// That of this very process.
fn own_plan() -> Option<&'static Plan> {
    PLAN.get().and_then(Option::as_ref).filter(|plan| plan.process == std::process::id())
}

#[inline(never)]
fn expect_written(path: &Path, outcome: std::io::Result<()>) {
    if let Err(error) = outcome {
        let mut line = b"snugalloc: cannot write ".to_vec();
        line.extend(path.as_os_str().as_bytes());
        _ = writeln!(line, ": {error}");
        let pass_on = |failed: &Path| File::create(failed).and_then(|mut file| file.write_all(&line)).ok();
        own_plan().and_then(|plan| plan.failed).and_then(pass_on);
        say(&line);
    }
}

fn save_snapshot() {
    let Some(path) = own_plan().and_then(|plan| plan.snapshot) else { return };
    #[cfg(feature = "profile")]
    if let Some(outcome) = peak::save_peak(path) {
        return expect_written(path, outcome);
    }
    expect_written(path, ALLOCATOR.snapshot().map_err(no_memory).and_then(|it| it.save(path)));
}

extern "C" fn at_exit() {
    // A signal handler may have called `exit`, with the heap half changed.
    if ALLOCATOR.is_locked_here() {
        #[cfg(feature = "profile")]
        session::give_up();
        return;
    }
    let write = || {
        let Some(plan) = own_plan() else { return };
        let (stats, held) = (ALLOCATOR.stats(), ALLOCATOR.held_bytes());
        save_snapshot();
        if let Some(path) = plan.stats {
            expect_written(
                path,
                File::create(path).and_then(|mut file| writeln!(file, "{stats}\nheld      {held} bytes")),
            );
        }
    };
    snugalloc::unnoticed(|| {
        cfg_select! {
            feature = "profile" => session::end(&write),
            _ => write(),
        }
    });
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = at_start;

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = at_exit;
