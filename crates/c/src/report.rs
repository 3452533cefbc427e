//! What `snug run` asks for through the environment: a trace, and statistics and a snapshot at exit.
//!
//! Only the process named by `SNUG_PID` writes them, so a child never spoils its parent's files.

use crate::process::{ALLOCATOR, ByAddress};
use core::alloc::{GlobalAlloc, Layout};
use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use snugalloc::inspect::{Recorder, TraceFile};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::FromRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;

/// Programs use and reuse low descriptors freely, so the trace's lies above this where it can.
const HIGH_DESCRIPTOR: i32 = 900;

unsafe extern "C" {
    fn secure_getenv(name: *const c_char) -> *const c_char;
    static mut environ: *const *const c_char;
}

struct Plan {
    process: u32,
    stats: Option<&'static Path>,
    snapshot: Option<&'static Path>,
    recorder: Option<Recorder<ByAddress, TraceFile>>,
}

static PLAN: OnceLock<Option<Plan>> = OnceLock::new();
/// True once it is known that no trace is wanted. Relaxed: a thread that sees false looks at the plan.
static IS_UNTRACED: AtomicBool = AtomicBool::new(false);

fn variable(name: &CStr) -> Option<&'static CStr> {
    // SAFETY: the name ends in zero, and so does a value, which the C library never frees.
    let value = unsafe { secure_getenv(name.as_ptr()).as_ref().map(|value| CStr::from_ptr(value)) };
    value.filter(|value| !value.is_empty())
}

/// A copy in the library's own memory: some programs write their title over the environment.
fn kept_path(name: &CStr, room: &'static OnceLock<[u8; 4096]>) -> Option<&'static Path> {
    let path = variable(name)?.to_bytes();
    let kept = room.get_or_init(|| core::array::from_fn(|place| path.get(place).copied().unwrap_or(0)));
    Some(Path::new(OsStr::from_bytes(kept.get(..path.len())?)))
}

fn open_trace(path: &CStr) -> Option<File> {
    // SAFETY: the path ends in zero, and each descriptor is new and has one owner.
    unsafe {
        let low = libc::open(
            path.as_ptr(),
            libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC | libc::O_CLOEXEC,
            0o666,
        );
        let Some(file) = (low >= 0).then(|| File::from_raw_fd(low)) else {
            let message = b"snugalloc: cannot create the file that SNUG_TRACE names\n";
            libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len());
            return None;
        };
        let high = libc::fcntl(low, libc::F_DUPFD_CLOEXEC, HIGH_DESCRIPTOR);
        Some(if high >= 0 { File::from_raw_fd(high) } else { file })
    }
}

/// It runs inside the first call to malloc, so it does not allocate.
fn read_plan() -> Option<Plan> {
    static ROOMS: [OnceLock<[u8; 4096]>; 2] = [const { OnceLock::new() }; 2];
    let process =
        variable(c"SNUG_PID")?.to_str().ok()?.parse().ok().filter(|&named| named == std::process::id())?;
    let recorder =
        variable(c"SNUG_TRACE").and_then(open_trace).map(|file| Recorder::new(ByAddress, file.into()));
    Some(Plan {
        process,
        stats: kept_path(c"SNUG_STATS", &ROOMS[0]),
        snapshot: kept_path(c"SNUG_SNAPSHOT", &ROOMS[1]),
        recorder,
    })
}

#[inline(always)]
pub fn may_be_tracing() -> bool {
    !IS_UNTRACED.load(Relaxed)
}

#[cold]
pub fn recorder() -> Option<&'static Recorder<ByAddress, TraceFile>> {
    // SAFETY: only the pointer's value is read. It is null while the loader has not yet set it.
    let plan = PLAN.get().or_else(|| (!unsafe { environ }.is_null()).then(|| PLAN.get_or_init(read_plan)))?;
    let recorder = plan.as_ref().and_then(|plan| plan.recorder.as_ref());
    if recorder.is_none() {
        IS_UNTRACED.store(true, Relaxed);
    }
    recorder
}

extern "C" fn at_start() {
    recorder();
    // The first call registers the fork handlers. Those registered later run while no lock is held, so
    // they may wait for threads that allocate.
    // SAFETY: the block is freed at once.
    unsafe { ByAddress.dealloc(ByAddress.alloc(Layout::new::<u128>()), Layout::new::<()>()) };
}

extern "C" fn at_exit() {
    let Some(plan) = PLAN.get().and_then(Option::as_ref).filter(|plan| plan.process == std::process::id())
    else {
        return;
    };
    let (stats, held) = (ALLOCATOR.stats(), ALLOCATOR.held_bytes());
    let snapshot = plan
        .snapshot
        .map(|path| (path, ALLOCATOR.snapshot().map_err(io::Error::from).and_then(|it| it.save(path))));
    let stats = plan.stats.map(|path| {
        (path, File::create(path).and_then(|mut file| writeln!(file, "{stats}\nheld      {held} bytes")))
    });
    for (path, outcome) in snapshot.into_iter().chain(stats) {
        if let Err(error) = outcome {
            _ = writeln!(io::stderr(), "snugalloc: cannot write {}: {error}", path.display());
        }
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = at_start;

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = at_exit;
