//! This side of the channel: asking a running program for reports, and saving its profile.

use super::options::Options;
use crate::failure::{Failure, tell};
use crate::read::profile::HeapProfile;
use snugalloc::SnugAlloc;
use snugalloc::inspect::replace_file;
use snugalloc::profile::{Channel, Encoder, Moment, Wishes};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// With no profile, the samples only tell when the peak is.
const PEAK_INTERVAL: usize = 16 << 10;
/// The most that the profile buffer may take. Only what is written takes memory.
const FILE_LEN: u64 = 4 << 30;
const LONGEST_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Files {
    pub profile: Option<PathBuf>,
    /// The program writes it.
    pub snapshot: Option<PathBuf>,
}

struct Shared {
    file: File,
    channel: Channel,
    files: Files,
    is_at_peak: bool,
    /// Relaxed: the thread is joined afterwards.
    has_ended: AtomicBool,
}

pub struct Sampling {
    shared: Arc<Shared>,
    /// It gives back the names that it has found.
    asker: Option<JoinHandle<Encoder>>,
}

fn shared_memory() -> io::Result<File> {
    // SAFETY: the name ends in zero, the limit is plain numbers, and the descriptor is new.
    let (file, limit) = unsafe {
        let descriptor = libc::memfd_create(c"snug".as_ptr(), libc::MFD_CLOEXEC);
        let file =
            (descriptor >= 0).then(|| File::from_raw_fd(descriptor)).ok_or_else(io::Error::last_os_error)?;
        let mut limit = libc::rlimit { rlim_cur: FILE_LEN, rlim_max: 0 };
        libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit);
        (file, limit.rlim_cur)
    };
    file.set_len(FILE_LEN.min(limit)).map(|()| file)
}

/// `heap.pb.gz` becomes `heap.0001.pb.gz`.
fn numbered(path: &Path, number: usize) -> PathBuf {
    let suffixes = if path.extension().is_some_and(|last| last == "gz") { 2 } else { 1 };
    let stem = (0..suffixes).fold(path.to_owned(), |stem, _| stem.with_extension(""));
    let mut name = stem.clone().into_os_string();
    name.push(format!(".{number:04}"));
    name.push(&*String::from_utf8_lossy(&path.as_os_str().as_encoded_bytes()[stem.as_os_str().len()..]));
    name.into()
}

impl Sampling {
    pub fn start(options: &Options, files: Files) -> io::Result<Self> {
        let file = shared_memory()?;
        let channel = Channel::open(&file)?;
        let wants_peak = options.at_peak && files.snapshot.is_some();
        let interval = match files.profile {
            Some(_) => options.sample.unwrap_or(SnugAlloc::DEFAULT_SAMPLE_BYTES),
            None if wants_peak => PEAK_INTERVAL,
            None => 0,
        };
        let signal = options.on_signal.unwrap_or(0);
        channel.wish(Wishes { interval, is_at_peak: wants_peak, will_ask: options.will_ask(), signal });
        let shared =
            Arc::new(Shared { file, channel, files, is_at_peak: options.at_peak, has_ended: false.into() });
        let (own, every, keep) = (shared.clone(), options.every, options.keep);
        // The signals are for the thread that relays them.
        let start =
            || snugalloc::with_no_signals(|| thread::Builder::new().spawn(move || own.follow(every, keep)));
        Ok(Sampling { asker: options.will_ask().then(start).transpose()?, shared })
    }

    /// Where the program can open the channel.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.shared.file.as_raw_fd()).into()
    }

    pub fn ask(&self) {
        self.shared.channel.ask();
    }

    pub fn program(&self) -> Option<PathBuf> {
        self.shared.channel.program()
    }

    /// Saves the last profile of the `process`, which has ended, and `has_reported` if it did so by `exit`.
    pub fn finish(self, has_reported: bool, process: u32) -> Result<(), Failure> {
        let Shared { channel, files, has_ended, .. } = &*self.shared;
        has_ended.store(true, Relaxed);
        channel.interrupt();
        let mut encoder = self.asker.and_then(|asker| asker.join().ok()).unwrap_or_default();
        if let Some(snapshot) = files.snapshot.as_ref().filter(|_| !has_reported) {
            // It may have been killed in the middle of one.
            _ = fs::remove_file(snapshot.with_file_name(format!(".snug-{process}-0.tmp")));
        }
        let Some(path) = &files.profile else { return Ok(()) };
        if let Some(program) = channel.program().filter(|_| !has_reported) {
            tell(format_args!(
                "snug: the profile is of {}, which was killed, called _exit, or dropped the library. \
                 It has no pins and no parts of resident memory.",
                program.display()
            ));
        }
        let moment = if has_reported { Moment::Now } else { Moment::Last };
        let bytes = self.shared.save_profile(path, &mut encoder, moment)?;
        HeapProfile::from_bytes(path.display().to_string(), &bytes).map(|it| it.hints().iter().for_each(tell))
    }
}

impl Shared {
    fn save_profile(&self, path: &Path, encoder: &mut Encoder, moment: Moment) -> Result<Vec<u8>, Failure> {
        let failure =
            |error: io::Error| Failure::of(path.display(), format_args!("cannot write the profile: {error}"));
        let bytes =
            Channel::profile(&self.file, encoder, if self.is_at_peak { Moment::Peak } else { moment });
        let bytes = bytes
            .and_then(|it| {
                it.ok_or(io::Error::other("the program has a malloc of its own, or did not load the library"))
            })
            .map_err(failure)?;
        replace_file(path, &mut |file| file.write_all(&bytes)).map(|()| bytes).map_err(failure)
    }

    /// Asks for a report `every` so often, and saves each that comes, until the program has ended.
    fn follow(&self, every: Option<Duration>, keep: Option<usize>) -> Encoder {
        let (mut encoder, mut seen, mut saved) = (Encoder::default(), 0, 0);
        let mut due = every.map(|every| Instant::now() + every);
        loop {
            let has_ended = self.has_ended.load(Relaxed);
            let wait = due
                .map_or(LONGEST_WAIT, |due| LONGEST_WAIT.min(due.saturating_duration_since(Instant::now())));
            let last =
                self.channel.await_report(seen, if has_ended { 0 } else { wait.as_millis() as u32 + 1 });
            if std::mem::replace(&mut seen, last) != last {
                saved += 1;
                self.save_numbered(&mut encoder, saved, keep).unwrap_or_else(tell);
            }
            if has_ended {
                return encoder;
            }
            if let Some((late, every)) = due.zip(every).filter(|&(due, _)| due <= Instant::now()) {
                self.channel.ask();
                due = Some((late + every).max(Instant::now() + every / 2));
            }
        }
    }

    fn save_numbered(
        &self,
        encoder: &mut Encoder,
        number: usize,
        keep: Option<usize>,
    ) -> Result<(), Failure> {
        let Files { profile, snapshot } = &self.files;
        profile.as_ref().map(|path| self.save_profile(path, encoder, Moment::Now)).transpose()?;
        for path in [profile, snapshot].into_iter().flatten().filter(|path| path.is_file()) {
            let copy = numbered(path, number);
            let copied = replace_file(&copy, &mut |file| io::copy(&mut File::open(path)?, file).map(drop));
            copied.map_err(|error| {
                Failure::of(copy.display(), format_args!("cannot write the copy: {error}"))
            })?;
            if let Some(old @ 1..) = keep.and_then(|keep| number.checked_sub(keep)) {
                _ = fs::remove_file(numbered(path, old));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_number_comes_before_the_suffixes() {
        for (name, copy) in [
            ("/a.b/my.app.pb.gz", "/a.b/my.app.0007.pb.gz"),
            ("/a.b/heap.json", "/a.b/heap.0007.json"),
            ("/a.b/heap.gz", "/a.b/heap.0007.gz"),
            ("/a.b/.heap", "/a.b/.heap.0007"),
        ] {
            assert_eq!(super::numbered(name.as_ref(), 7).as_os_str(), copy);
        }
    }
}
