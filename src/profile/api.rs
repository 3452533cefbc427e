//! The methods of `SnugAlloc` that take profiles.

use super::notes::Moment;
use crate::hosted::SnugAlloc;
use std::io::{self, ErrorKind, Write};

impl SnugAlloc {
    /// The usual argument of [`start_profile`](Self::start_profile): 512 KiB. A later release may change it.
    pub const DEFAULT_SAMPLE_BYTES: usize = 512 << 10;

    /// Begins a heap profile, in place of any that was stopped. From now on, a block is sampled with its call stack about
    /// every `sample_bytes` bytes that are allocated, in any thread. At 1, every block is.
    ///
    /// It needs the feature `profile`. Blocks that are live already are not in the profile.
    ///
    /// ```
    /// use snugalloc::SnugAlloc;
    ///
    /// #[global_allocator]
    /// static ALLOCATOR: SnugAlloc = SnugAlloc::new();
    ///
    /// fn main() -> std::io::Result<()> {
    /// #   if !cfg!(all(target_os = "linux", target_pointer_width = "64")) { return Ok(()) }
    ///     ALLOCATOR.start_profile(SnugAlloc::DEFAULT_SAMPLE_BYTES)?;
    ///     let kept = vec![1u8; 30 << 20];
    ///     let mut file = Vec::new(); // or `File::create("heap.pb.gz")?`, for `snug top`
    ///     ALLOCATOR.write_profile(&mut file)?;
    ///     ALLOCATOR.stop_profile();
    ///     Ok(())
    /// }
    /// ```
    ///
    /// # Errors
    /// `sample_bytes` is zero, a profile is running, there is no memory, or the system is not Linux on x86-64 or AArch64.
    pub fn start_profile(&self, sample_bytes: usize) -> io::Result<()> {
        if sample_bytes == 0 {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "a profile needs at least 1 byte between samples",
            ));
        }
        system::start(self, sample_bytes)
    }

    /// Ends the running profile, if there is one, and with it all cost. It can still be written, as it was at this moment.
    pub fn stop_profile(&self) {
        system::stop(self);
    }

    /// Writes the running profile, or else the last one, as gzipped pprof: for `snug top`, `snug view` or
    /// `go tool pprof`. It needs no `BufWriter`.
    ///
    /// Other threads wait only as for [`stats`](Self::stats), and while the samples are measured and their sums copied. Names and lines are then read
    /// from the program's files. That allocates, but those blocks are not sampled, and do not count against
    /// [`with_limit`](Self::with_limit): a process at its limit gets its profile. What `out` allocates does count.
    /// If the system itself is short of memory, lines and then names are left out.
    ///
    /// # Errors
    /// No profile was started, the system has no memory even for a profile with no names, or `out` failed.
    pub fn write_profile(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(&system::encode(self, Moment::Now)?).and_then(|()| out.flush())
    }

    /// As [`write_profile`](Self::write_profile), but it reads no debug information, which can take far more memory than the
    /// profile itself. Each frame is an address, with its file's build id and the linker's symbol. `snug` adds the names and
    /// lines when it reads the file, and `snug names` saves them for other tools.
    ///
    /// # Errors
    /// As for `write_profile`.
    pub fn write_raw_profile(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(&system::encode_raw(self)?).and_then(|()| out.flush())
    }

    /// As [`write_profile`](Self::write_profile), with the blocks that were live when they had the most bytes.
    ///
    /// # Errors
    /// As for `write_profile`.
    pub fn write_peak_profile(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(&system::encode(self, Moment::Peak)?).and_then(|()| out.flush())
    }
}

#[cfg(has_sampler)]
mod system {
    use super::{Moment, SnugAlloc, io};
    use crate::os::MappedVec;
    pub(super) use crate::profile::control::encode_raw;
    use crate::profile::control::{encode_by, start_in};
    use crate::profile::naming::Namer;

    pub(super) fn start(allocator: &SnugAlloc, interval: usize) -> io::Result<()> {
        start_in(allocator, interval, None)
    }

    pub(super) fn stop(allocator: &SnugAlloc) {
        allocator.stop_sampling();
    }

    pub(super) fn encode(allocator: &SnugAlloc, moment: Moment) -> io::Result<MappedVec<u8>> {
        encode_by(allocator, moment, |all, room| Namer::default().name(all, room))
    }
}

#[cfg(not(has_sampler))]
mod system {
    use super::{ErrorKind, Moment, SnugAlloc, io};
    use std::vec::Vec;

    fn unsupported() -> io::Error {
        io::Error::new(ErrorKind::Unsupported, "profiles need Linux on x86-64 or AArch64")
    }

    pub(super) fn start(_: &SnugAlloc, _: usize) -> io::Result<()> {
        Err(unsupported())
    }

    pub(super) fn stop(_: &SnugAlloc) {}

    pub(super) fn encode(_: &SnugAlloc, _: Moment) -> io::Result<Vec<u8>> {
        Err(unsupported())
    }

    pub(super) fn encode_raw(_: &SnugAlloc) -> io::Result<Vec<u8>> {
        Err(unsupported())
    }
}
