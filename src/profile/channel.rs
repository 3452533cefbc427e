//! The memory that `snug run` shares with a program: its wishes, its requests for a report, and the profile buffer.
//!
//! The program is left with no descriptor, and what it wrote outlives it.

use super::encode::Encoder;
use super::notes::Moment;
use crate::hosted::SnugAlloc;
use crate::hosted::profile::buffer::ProfileBuffer;
use crate::hosted::profile::sampler::Plan;
use crate::os::fork_detector::ForkDetector;
use crate::os::words::{FIRST_LEN, Words};
use crate::os::{background, loaded, shared};
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize};
use memmap2::{MmapOptions, MmapRaw};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Instant;
use std::vec::Vec;

/// What the library is to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wishes {
    /// The mean bytes between samples, or zero for no profile.
    pub interval: usize,
    /// Whether the snapshot is to be that of the peak.
    pub is_at_peak: bool,
    /// Whether reports will be asked for while the program runs.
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
    /// The last program's path, up to a zero. Relaxed: it is read after the program has ended.
    program: [AtomicU8; 4096],
}

/// Either end.
#[derive(Debug)]
pub struct Channel(MmapRaw);

impl Channel {
    /// The variable that names the file. A library that has this text knows this layout, and the profile buffer's.
    pub const VARIABLE: &CStr = c"SNUG_CHANNEL_1";
    /// The least length of the file.
    pub const LEAST_LEN: u64 = 2 * FIRST_LEN as u64;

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
    pub fn wish(&self, wishes: Wishes) {
        let Contents { interval, is_at_peak, will_ask, signal, .. } = self.contents();
        interval.store(wishes.interval, Relaxed);
        is_at_peak.store(wishes.is_at_peak.into(), Relaxed);
        will_ask.store(wishes.will_ask.into(), Relaxed);
        signal.store(wishes.signal.cast_unsigned(), Relaxed);
    }

    /// Waits up to `millis`, under a second, for a report after the one that was `seen`. Gives the number of the last.
    #[must_use]
    pub fn await_report(&self, seen: u32, millis: u32) -> u32 {
        shared::sleep_while(&self.contents().answered, seen, millis);
        self.contents().answered.load(Acquire)
    }

    /// Ends that wait.
    pub fn interrupt(&self) {
        shared::wake(&self.contents().answered);
    }

    /// The last program that the process ran with the library.
    #[must_use]
    pub fn program(&self) -> Option<PathBuf> {
        let bytes =
            self.contents().program.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0);
        Some(OsString::from_vec(bytes.collect())).filter(|path| !path.is_empty()).map(PathBuf::from)
    }

    /// The profile in the channel's `file`, if one was begun.
    ///
    /// # Errors
    /// There is no memory, or the program has written over the profile buffer.
    pub fn profile(file: &File, encoder: &mut Encoder, moment: Moment) -> io::Result<Option<Vec<u8>>> {
        let mut words = Words::shared(file, FIRST_LEN).ok_or(ErrorKind::OutOfMemory)?;
        let buffer = ProfileBuffer::copy_of(&mut words).map_err(|_| ErrorKind::OutOfMemory)?;
        (!buffer.is_empty()).then(|| encoder.encode(&buffer, moment)).transpose()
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
        let (wishes, scratch) = (self.wishes(), &mut [0; size_of::<loaded::Scratch>()]);
        let path = loaded::path_of_program(scratch).iter().chain(&[0]);
        self.contents().program.iter().zip(path).for_each(|(place, &byte)| place.store(byte, Relaxed));
        let start = || {
            let (words, library) = (Words::shared(file, FIRST_LEN)?, Some(ForkDetector::new()?));
            let on_peak = wishes.is_at_peak.then_some(on_peak);
            allocator.start_sampling(Plan { interval: wishes.interval, words, library, on_peak }).ok()
        };
        wishes.interval == 0 || start().is_some()
    }

    /// Brings the profile buffer up to date for a report, and shows the peak if this is one.
    pub fn measure(allocator: &SnugAlloc) {
        allocator.measure_buffer();
    }

    /// For the child of a `fork`, which takes no profile.
    pub fn leave(allocator: &SnugAlloc) {
        allocator.set_profile(None);
    }

    /// Has `report` answer each request, until the program has no thread left.
    ///
    /// # Safety
    /// This is a thread of its own, which nobody joins or detaches, and which ends when the call does.
    pub unsafe fn answer(&self, report: impl Fn()) {
        let Contents { asked, answered, .. } = self.contents();
        background::note_guest();
        // SAFETY: the caller guarantees that nobody joins this thread, and that it ends with the loop.
        while !unsafe { background::must_guest_end() } {
            shared::sleep_while(asked, answered.load(Relaxed), 500);
            let request = asked.load(Relaxed);
            if request != answered.load(Relaxed) {
                let start = Instant::now();
                report();
                answered.store(request, Release);
                shared::wake(answered);
                // A report holds up the program, which must get most of the time however often it is asked.
                std::thread::sleep(3 * start.elapsed());
            }
        }
    }
}
