//! `snug run`'s side of one process's channel: making it, and reading the profile buffer in it.

use super::channel::{Channel, Wishes};
use super::naming::Namer;
use super::notes::Moment;
use super::pprof::Profile;
use super::room::Room;
use super::samples::code_among;
use super::stacks::Stacks;
use crate::hosted::profile::buffer::{ProfileBuffer, head};
use crate::os::words::{FIRST_LEN, Words};
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::FromRawFd;

/// The most that the profile buffer may take. Only what is written takes memory.
const FILE_LEN: u64 = 4 << 30;

/// A file in memory, which nobody can shorten.
fn shared_memory() -> io::Result<File> {
    // SAFETY: the name ends in zero, the limit is plain numbers, and the descriptor is new.
    unsafe {
        let descriptor = libc::memfd_create(c"snug".as_ptr(), libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING);
        let file =
            (descriptor >= 0).then(|| File::from_raw_fd(descriptor)).ok_or_else(io::Error::last_os_error)?;
        let mut limit = libc::rlimit { rlim_cur: FILE_LEN, rlim_max: 0 };
        libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit);
        file.set_len(FILE_LEN.min(limit.rlim_cur))?;
        libc::fcntl(descriptor, libc::F_ADD_SEALS, libc::F_SEAL_SHRINK);
        Ok(file)
    }
}

/// Reads the profile buffer of one process, which may be writing to it.
pub struct Watcher {
    words: Words,
    /// When the profile that was last looked at began, and its length then. `exec` begins another.
    seen: (u64, usize),
}

impl fmt::Debug for Watcher {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Watcher").finish_non_exhaustive()
    }
}

impl Watcher {
    /// Makes a channel with these `wishes`. The file is for the process to map.
    ///
    /// # Errors
    /// The system has no memory or no descriptor for it.
    pub fn new(wishes: Wishes) -> io::Result<(Self, Channel, File)> {
        let file = shared_memory()?;
        let (channel, words) =
            (Channel::open(&file)?, Words::shared(&file, FIRST_LEN).ok_or(ErrorKind::OutOfMemory)?);
        channel.wish(wishes);
        Ok((Watcher { words, seen: (0, head::END) }, channel, file))
    }

    /// Has the `namer` keep the file of each object that has come up in the stacks of the `process` since the last call.
    pub fn hold_files(&mut self, namer: &mut Namer, process: u32) {
        // Relaxed: a length that is stale only leaves the work to the next call.
        let [started, len] = [head::STARTED, head::LEN].map(|place| self.words[place].load(Relaxed));
        let from = if started == self.seen.0 { self.seen.1 } else { head::END };
        if let Some(Ok(new)) = (len as usize > from).then(|| ProfileBuffer::copy_of(&mut self.words, from)) {
            code_among(&new).for_each(|code| namer.hold(&code, process));
            self.seen = (started, from + new.len());
        }
    }

    /// The profile of the `process`, named, if it has begun one. `run` goes into its notes.
    ///
    /// # Errors
    /// There is no memory, or the program has written over the profile buffer.
    pub fn profile(
        &mut self,
        namer: &mut Namer,
        moment: Moment,
        process: u32,
        run: u64,
    ) -> io::Result<Option<Profile>> {
        let buffer = ProfileBuffer::copy_of(&mut self.words, 0).map_err(|_| ErrorKind::OutOfMemory)?;
        let room = &mut Room::default();
        let stacks =
            (!buffer.is_empty()).then(|| Stacks::of_buffer(&buffer, moment, process, room)).transpose()?;
        Ok(stacks.map(|mut stacks| {
            stacks.notes.run = Some(run);
            namer.name(stacks, room)
        }))
    }
}
