//! The memory that `snug run` shares with one process: its wishes, its requests for a report, and the profile buffer.
//!
//! The process is left with no descriptor, and what it wrote outlives it. One that profiles itself has a channel too, which
//! nobody shares.

use super::control::aside;
use crate::hosted::SnugAlloc;
use crate::hosted::profile::sampler::Plan;
use crate::os::fork_detector::ForkDetector;
use crate::os::words::{FIRST_LEN, Words};
use crate::os::{background, loaded, shared};
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize};
use core::time::Duration;
use memmap2::{MmapOptions, MmapRaw};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Instant;

/// How often the thread that answers sees whether the program has any other left.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

/// What the library is to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wishes {
    /// The mean bytes between samples, or zero for no profile.
    pub interval: usize,
    /// Whether the snapshot is to be that of the peak.
    pub is_at_peak: bool,
    /// Whether a thread is to answer requests for a report while the program runs.
    pub will_ask: bool,
    /// The signal that asks for one, or zero.
    pub signal: i32,
}

/// The profile buffer follows, at [`FIRST_LEN`].
#[repr(C)]
struct Contents {
    /// The wishes. Relaxed: they are written before the program starts.
    interval: AtomicUsize,
    is_at_peak: AtomicU8,
    will_ask: AtomicU8,
    signal: AtomicU32,
    /// The requests so far. Relaxed: they publish nothing.
    asked: AtomicU32,
    /// What that was when the last report began. It is released after the report, and acquired before it is read.
    answered: AtomicU32,
    /// Whether it has made its last report, at `exit`; and whether it has started a process that takes no profile. Relaxed:
    /// they are read after it has ended.
    has_reported: AtomicU8,
    has_left_out: AtomicU8,
    /// The last program's path, up to a zero. Relaxed: it is read after the program has ended.
    program: [AtomicU8; 4096],
}

/// Either end.
#[derive(Debug)]
pub struct Channel(MmapRaw);

impl Channel {
    /// The variable that names the file. A library that has this text knows this layout, and the profile buffer's.
    pub const VARIABLE: &CStr = c"SNUG_CHANNEL_2";
    /// The variable with the [`Address`](super::Address) at which a process can ask for its file instead.
    pub const SERVER_VARIABLE: &CStr = c"SNUG_SERVER";
    /// The variable that has every process do so, and not only the first.
    pub const CHILDREN_VARIABLE: &CStr = c"SNUG_CHILDREN";
    /// The least length of the file.
    const LEAST_LEN: u64 = 2 * FIRST_LEN as u64;

    /// It does not allocate.
    ///
    /// # Errors
    /// The file is too short, or cannot be mapped.
    pub fn open(file: &File) -> io::Result<Self> {
        if file.metadata()?.len() < Self::LEAST_LEN {
            return Err(ErrorKind::FileTooLarge.into());
        }
        MmapOptions::new().len(size_of::<Contents>()).map_raw(file).map(Channel)
    }

    /// One that only this process has.
    ///
    /// # Errors
    /// There is no memory.
    pub fn private(wishes: Wishes) -> io::Result<Self> {
        let channel = Channel(MmapOptions::new().len(size_of::<Contents>()).map_anon()?.into());
        channel.wish(wishes);
        Ok(channel)
    }

    fn contents(&self) -> &Contents {
        // SAFETY: the mapping is aligned and that long, and any bytes are valid atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// Asks for a report. It may be called in a signal handler, on either side.
    pub fn ask(&self) {
        self.contents().asked.fetch_add(1, Relaxed);
        shared::wake(&self.contents().asked);
    }
}

/// The end of `snug run`.
impl Channel {
    /// It comes before the program starts.
    pub(super) fn wish(&self, wishes: Wishes) {
        let Contents { interval, is_at_peak, will_ask, signal, .. } = self.contents();
        interval.store(wishes.interval, Relaxed);
        is_at_peak.store(wishes.is_at_peak.into(), Relaxed);
        will_ask.store(wishes.will_ask.into(), Relaxed);
        signal.store(wishes.signal.cast_unsigned(), Relaxed);
    }

    /// A number that changes with each report. Where no thread answers, each request counts as one, and has no pins.
    #[must_use]
    pub fn last_report(&self) -> u32 {
        let Contents { asked, answered, .. } = self.contents();
        if self.wishes().will_ask { answered.load(Acquire) } else { asked.load(Relaxed) }
    }

    /// Whether the process, which has ended, did so by `exit`.
    #[must_use]
    pub fn has_reported(&self) -> bool {
        self.contents().has_reported.load(Relaxed) != 0
    }

    /// Whether it has started a process that took no profile.
    #[must_use]
    pub fn has_left_out(&self) -> bool {
        self.contents().has_left_out.load(Relaxed) != 0
    }

    /// The last program that the process ran with the library.
    #[must_use]
    pub fn program(&self) -> Option<PathBuf> {
        let bytes =
            self.contents().program.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0);
        Some(OsString::from_vec(bytes.collect())).filter(|path| !path.is_empty()).map(PathBuf::from)
    }
}

/// The program's end.
impl Channel {
    /// What was wished.
    #[must_use]
    pub fn wishes(&self) -> Wishes {
        let Contents { interval, is_at_peak, will_ask, signal, .. } = self.contents();
        Wishes {
            interval: interval.load(Relaxed),
            is_at_peak: is_at_peak.load(Relaxed) != 0,
            will_ask: will_ask.load(Relaxed) != 0,
            signal: signal.load(Relaxed).cast_signed(),
        }
    }

    /// Tells which program this is, and begins the profile in the channel's `file` if one is wished. It does not
    /// allocate, but the C library may. It tells whether all went well.
    #[must_use]
    pub fn begin(&self, file: &File, allocator: &SnugAlloc, on_peak: fn()) -> bool {
        let (wishes, no_memory) = (self.wishes(), || io::Error::from(ErrorKind::OutOfMemory));
        let begin = || {
            let scratch = &mut [0; size_of::<loaded::Scratch>()];
            let path = loaded::path_of_program(scratch).iter().chain(&[0]);
            self.contents().program.iter().zip(path).for_each(|(place, &byte)| place.store(byte, Relaxed));
            if wishes.interval == 0 {
                return Ok(());
            }
            let (words, library) =
                (Words::shared(file, FIRST_LEN).zip(ForkDetector::new())).ok_or_else(no_memory)?;
            let (interval, on_peak) = (wishes.interval, wishes.is_at_peak.then_some(on_peak));
            allocator
                .start_sampling(Plan { interval, words, library: Some(library), on_peak })
                .map_err(|_| no_memory())
        };
        aside(begin).is_ok()
    }

    /// Brings the profile buffer up to date for a report, and shows the peak if this is one.
    pub fn measure(allocator: &SnugAlloc) {
        allocator.measure_buffer();
    }

    /// Notes that the last report has been made.
    pub fn note_reported(&self) {
        self.contents().has_reported.store(1, Relaxed);
    }

    /// For a process that this channel's has started, and that takes no profile.
    pub fn note_left_out(&self) {
        self.contents().has_left_out.store(1, Relaxed);
    }

    /// Makes this the channel in another `file`, for the child of a `fork`, and tells whether it could.
    ///
    /// # Safety
    /// No other thread uses the channel meanwhile, and nobody does after a failure.
    #[must_use]
    pub unsafe fn turn_to(&self, file: &File) -> bool {
        let (place, access) = (self.0.as_mut_ptr().cast(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: only our own mapping is replaced, by one of the same length, and any bytes are valid contents.
        let map = || unsafe {
            libc::mmap(place, self.0.len(), access, libc::MAP_SHARED | libc::MAP_FIXED, file.as_raw_fd(), 0)
        };
        file.metadata().is_ok_and(|file| file.len() >= Self::LEAST_LEN) && map() == place
    }

    /// Has `report` answer each request, and run `every` so often, until the program has no thread left or
    /// the thread `is_dismissed`.
    ///
    /// # Safety
    /// This is a thread of its own, which nobody joins or detaches, and which ends when the call does.
    pub unsafe fn answer(&self, every: Option<Duration>, report: impl Fn(), is_dismissed: impl Fn() -> bool) {
        let Contents { asked, answered, .. } = self.contents();
        background::note_guest();
        let mut due = every.map(|every| Instant::now() + every);
        // SAFETY: the caller guarantees that nobody joins this thread, and that it ends with the loop.
        while !is_dismissed() && !unsafe { background::must_guest_end() } {
            let wait = due.map_or(LONGEST_SLEEP, |due| {
                LONGEST_SLEEP.min(due.saturating_duration_since(Instant::now()))
            });
            shared::sleep_while(asked, answered.load(Relaxed), wait.as_millis() as u32 + 1);
            let (request, start) = (asked.load(Relaxed), Instant::now());
            let is_due = due.is_some_and(|due| due <= start);
            if is_due {
                due = every.map(|every| start + every);
            }
            if is_due || request != answered.load(Relaxed) {
                report();
                answered.store(request, Release);
                // A report holds up the program, which must get most of the time however often it is asked.
                std::thread::sleep(3 * start.elapsed());
            }
        }
    }
}
