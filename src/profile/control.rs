//! Starting, pausing and writing a profile in this process. The public functions are for the C library.

use super::files::Image;
use super::notes::Moment;
use super::pprof::Profile;
use super::room::{COPIES_OF_A_NAME, Room};
use super::stacks::{Call, Stacks};
use super::symbols::functions_at;
use crate::hosted::SnugAlloc;
use crate::hosted::profile::sampler::Plan;
use crate::hosted::profiling::{Refusal, unsampled_and_unlimited};
use crate::os::fault::SpareStack;
use crate::os::fork_detector::ForkDetector;
use crate::os::words::Words;
use crate::os::{MappedVec, unnoticed};
use std::io::{self, ErrorKind};
use std::vec::Vec;

/// Runs `work`, which must not unwind, on a stack of its own and with no signal. A thread that calls `fork` or `exit`
/// may have a stack of only 16 KiB.
pub(super) fn aside<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    /// A profile takes some 70 KiB to start, to stop or to compress, and more in a debug build. Unused pages cost nothing.
    const STACK: usize = 1 << 20;
    let (mut work, mut result) = (Some(work), None);
    unnoticed(|| {
        SpareStack::of(STACK).map(|mut stack| stack.run(&mut || result = work.take().map(|work| work())))
    });
    result.unwrap_or(Err(ErrorKind::OutOfMemory.into()))
}

/// Begins a profile in private memory. Only the C library passes a `library`, which [`Plan`] explains.
pub(super) fn start_in(
    allocator: &SnugAlloc,
    interval: usize,
    library: Option<ForkDetector>,
) -> io::Result<()> {
    let words = Words::private().ok_or(ErrorKind::OutOfMemory)?;
    allocator.start_sampling(Plan { interval, words, library, on_peak: None }).map_err(
        |refusal| match refusal {
            Refusal::IsRunning => io::Error::new(ErrorKind::ResourceBusy, "a profile is running already"),
            Refusal::IsInterrupted => ErrorKind::Deadlock.into(),
            Refusal::NoMemory => ErrorKind::OutOfMemory.into(),
        },
    )
}

/// What `keep` makes of the profile that `finish` makes of the stacks. The blocks of both are neither sampled nor limited.
fn with_profile<T>(
    allocator: &SnugAlloc,
    moment: Moment,
    finish: fn(Stacks, &mut Room) -> Profile,
    keep: &mut dyn FnMut(&Profile) -> io::Result<T>,
) -> io::Result<T> {
    unsampled_and_unlimited(|| {
        let never =
            || io::Error::new(ErrorKind::NotFound, "no profile was started: call start_profile first");
        let buffer = allocator.copy_buffer().ok_or_else(never)?.map_err(|_| ErrorKind::OutOfMemory)?;
        let room = &mut Room::default();
        keep(&finish(Stacks::of_buffer(&buffer, moment, std::process::id(), room)?, room))
    })
}

/// The gzipped file. It lies outside any allocator, so that it takes no room from whoever it is written to.
pub(super) fn encode_by(
    allocator: &SnugAlloc,
    moment: Moment,
    finish: fn(Stacks, &mut Room) -> Profile,
) -> io::Result<MappedVec<u8>> {
    with_profile(allocator, moment, finish, &mut |profile| {
        let mut file = Vec::new();
        profile.write_gzipped(&mut file)?;
        MappedVec::collect(file).map_err(|_| ErrorKind::OutOfMemory.into())
    })
}

/// A raw profile has the linker's symbols, which cost little, because its files may be gone by the time that it is named.
fn with_symbols(mut all: Stacks, room: &mut Room) -> Profile {
    let process = all.notes.process;
    all.each_code(&mut |code, places| {
        let (image, addresses) =
            (Image::find(code, process), Vec::from_iter(places.iter().map(|place| place.address)));
        for (place, symbol) in places.iter_mut().zip(functions_at(image.as_slice(), &addresses)) {
            if let Some(symbol) = symbol.filter(|symbol| room.admits(symbol.len() * COPIES_OF_A_NAME)) {
                place.calls = [Call::of(symbol)].into();
            }
        }
    });
    all.encode("")
}

pub(super) fn encode_raw(allocator: &SnugAlloc) -> io::Result<MappedVec<u8>> {
    encode_by(allocator, Moment::Now, with_symbols)
}

/// Has a paused profile go on, or else begins one. It does not allocate, unless one is running.
///
/// # Errors
/// One is running, or there is no memory.
pub fn start(allocator: &SnugAlloc, interval: usize) -> io::Result<()> {
    if allocator.pause_sampling(false) == Some(true) {
        return Ok(());
    }
    aside(|| start_in(allocator, interval, Some(ForkDetector::new().ok_or(ErrorKind::OutOfMemory)?)))
}

/// Ends the running profile, if there is one; or pauses it, if there is no memory for that.
pub fn stop(allocator: &SnugAlloc) {
    let stop = || {
        allocator.stop_sampling();
        Ok(())
    };
    _ = aside(stop).inspect_err(|_| _ = pause(allocator));
}

/// Tells whether there is a profile to pause.
#[must_use]
pub fn pause(allocator: &SnugAlloc) -> bool {
    allocator.pause_sampling(true).is_some()
}

/// For the child of a `fork`, whose blocks so far are its parent's to report. If that had a profile, `begin` is to start the
/// child's own, with the interval that it is given, and tells whether it has. Otherwise the child takes none.
pub fn restart(allocator: &SnugAlloc, begin: impl FnOnce(usize) -> bool) -> bool {
    let inherited = allocator.inherited_sampling();
    let has_begun =
        inherited.is_some_and(|(interval, is_paused)| begin(interval) && (!is_paused || pause(allocator)));
    if !has_begun && (inherited.is_some() || allocator.is_locked_here()) {
        allocator.set_profile(None);
    }
    has_begun
}

/// Has `keep` save the profile, which is raw.
///
/// # Errors
/// No profile was started, there is no memory, or `keep` failed.
pub fn with_raw(allocator: &SnugAlloc, keep: &mut dyn FnMut(&Profile) -> io::Result<()>) -> io::Result<()> {
    aside(|| with_profile(allocator, Moment::Now, with_symbols, keep))
}
