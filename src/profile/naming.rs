//! Giving frames their functions, files and lines, and then leaving out those of the allocator.

use super::drop_frames;
use super::files::{Image, within};
use super::lines::{Lines, by_build_id, demangled};
use super::pprof::Profile;
use super::room::{COPIES_OF_A_NAME, Room};
use super::stacks::{Call, Code, Identity, Place, Stacks};
use core::fmt;
use std::collections::HashMap;
use std::format;
use std::fs::File;
use std::path::PathBuf;
use std::string::String;
use std::vec::Vec;

/// Whether a call is in the function by which Rust reaches the global allocator, whatever stands in front of ours.
fn is_entry(call: &Call) -> bool {
    ["__rust_alloc", "__rust_alloc_zeroed", "__rust_realloc"].iter().any(|name| call.symbol.ends_with(name))
}

fn is_ours(call: &Call) -> bool {
    // With line tables alone, an inlined function is known only by its file.
    const FOLDERS: [&str; 3] = ["src/hosted/ops/", "src/hosted/guarded/", "src/hosted/thread/"];
    // All but the first are for a program that is linked with the C library's archive.
    const MODULES: [&str; 5] =
        ["snugalloc::", "snug::malloc::", "snug::process::", "snug::operators::", "snug::jemalloc::"];
    const FUNCTIONS: [&str; 7] =
        ["malloc", "calloc", "realloc", "reallocarray", "posix_memalign", "aligned_alloc", "memalign"];
    MODULES.iter().any(|module| call.name.trim_start_matches('<').starts_with(module))
        || FUNCTIONS.contains(&&*call.name)
        || call.file.ends_with("src/hosted/api.rs")
        || FOLDERS.iter().any(|folder| call.file.contains(folder))
}

impl Stacks {
    /// Takes the allocator's own calls off the inner end of each stack.
    fn leave_out_allocator(&mut self) {
        // For each place, how many of its calls lead up to Rust's entry if that is among them, and to the last of ours.
        let count = |Place { calls, .. }: &Place| {
            (
                calls.iter().position(is_entry).map(|last| last + 1),
                calls.iter().rposition(is_ours).map_or(0, |last| last + 1),
            )
        };
        let (counts, mut cut): (Vec<_>, _) = (self.places.iter().map(count).collect(), HashMap::new());
        for frames in self.stacks.iter_mut().map(|stack| &mut stack.frames) {
            let own = |frame: usize| counts[frame].0.unwrap_or(counts[frame].1);
            let entry = frames.iter().position(|&frame| counts[frame].0.is_some()).unwrap_or(0);
            let is_all_ours =
                |&&frame: &&usize| own(frame) > 0 && own(frame) == self.places[frame].calls.len();
            let inside = entry + frames[entry..].iter().take_while(is_all_ours).count();
            frames.drain(..inside);
            if let Some(first) = frames.first_mut().filter(|first| own(**first) > 0) {
                *first = *cut.entry(*first).or_insert_with(|| {
                    let mut rest = self.places[*first].clone();
                    rest.calls.drain(..own(*first));
                    self.places.push(rest);
                    self.places.len() - 1
                });
            }
        }
    }
}

/// It keeps the names that it has found, for the next profile, but maps no file in between: one may be written over once
/// its library is unloaded.
#[derive(Default)]
pub struct Namer {
    /// Files and folders that the user has pointed to.
    elsewhere: Vec<PathBuf>,
    /// Files that were opened while they were there, and where each can be opened again.
    held: HashMap<Identity, (File, PathBuf)>,
    /// By their addresses. An object is here once its file has been found.
    calls: HashMap<Identity, HashMap<u64, Vec<Call>>>,
    /// What was read for the frames of reports, which come one at a time.
    open: HashMap<Identity, Lines>,
}

impl fmt::Debug for Namer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Namer").finish_non_exhaustive()
    }
}

impl Namer {
    /// It also looks `elsewhere`: at programs, libraries and files of debug information, and in folders of those.
    #[must_use]
    pub fn new(elsewhere: &[PathBuf]) -> Self {
        Namer { elsewhere: elsewhere.into(), ..Namer::default() }
    }

    /// Keeps the file of `code` open, so that its frames can be named though it is deleted or replaced.
    #[cfg(has_sampler)]
    pub(super) fn hold(&mut self, code: &Code, process: u32) {
        use std::os::fd::AsRawFd;
        let is_held = self
            .held
            .get(&code.identity)
            .is_some_and(|(_, path)| Image::of(&code.identity, path.clone()).is_some());
        if let Some(Image { file, .. }) =
            (!is_held).then(|| Image::find(code, Some(process.into()))).flatten()
        {
            let path = format!("/proc/self/fd/{}", file.as_raw_fd()).into();
            self.held.insert(code.identity.clone(), (file, path));
        }
    }

    /// `found` is the object's file, if that is where it was.
    fn lines_of(&self, identity: &Identity, found: Option<Image>, room: &mut Room) -> Lines {
        let held = || Image::of(identity, self.held.get(identity)?.1.clone());
        let places = self.elsewhere.iter().flat_map(|place| {
            let by_name = identity.path.file_name().map(|name| place.join(name));
            [
                Some(place.clone()),
                by_name,
                Some(within(place, &identity.path)),
                by_build_id(place, &identity.build_id),
            ]
        });
        let given = places.flatten().filter_map(|path| Image::of(identity, path));
        Lines::of(identity, found.or_else(held).into_iter().chain(given).collect(), room)
    }

    /// Names those of the `places` in `code` that have no line yet.
    fn name_places(
        &mut self,
        code: &mut Code,
        places: &mut [&mut Place],
        process: Option<u64>,
        room: &mut Room,
    ) {
        let lacks_line = |place: &Place| place.calls.iter().all(|call| call.line == 0);
        let is_new =
            |address: &u64| self.calls.get(&code.identity).is_none_or(|known| !known.contains_key(address));
        let new: Vec<u64> =
            places.iter().filter(|it| lacks_line(it)).map(|it| it.address).filter(is_new).collect();
        if !new.is_empty() {
            let lines = self.lines_of(&code.identity, Image::find(code, process), room);
            code.is_missing = lines.is_missing() && (code.identity.path.has_root() || code.is_program);
            for (&address, calls) in new.iter().zip(lines.calls_at(&new)).filter(|_| !lines.is_missing()) {
                let text = calls
                    .iter()
                    .map(|it| size_of::<Call>() + it.name.len() + it.symbol.len() + it.file.len());
                let calls =
                    if room.admits(text.sum::<usize>() * COPIES_OF_A_NAME) { calls } else { Vec::new() };
                self.calls.entry(code.identity.clone()).or_default().insert(address, calls);
            }
        }
        let known = self.calls.get(&code.identity);
        for place in places.iter_mut().filter(|place| lacks_line(place)) {
            match known.and_then(|known| known.get(&place.address)).filter(|calls| !calls.is_empty()) {
                Some(calls) => place.calls.clone_from(calls),
                None => place.calls.iter_mut().for_each(|call| call.name = demangled(&call.symbol)),
            }
        }
    }

    pub(super) fn name(&mut self, mut all: Stacks, room: &mut Room) -> Profile {
        let process = all.notes.process;
        all.each_code(&mut |code, places| self.name_places(code, places, process, room));
        all.leave_out_allocator();
        all.notes.is_raw = false;
        let drop_frames = drop_frames::pattern(&all);
        all.encode(&drop_frames)
    }

    /// A `profile` that was saved, with all the names that can be found now. `None` if it is damaged, or not ours.
    pub fn name_saved(&mut self, profile: &Profile) -> Option<Profile> {
        Stacks::decode(profile).map(|all| self.name(all, &mut Room::default()))
    }

    /// For a frame in a report of a fault: each call that is under way at `address`, innermost first, and whether it is the
    /// allocator's own. There are none unless a file with this `build_id` is found.
    pub fn calls_at(&mut self, path: PathBuf, build_id: Vec<u8>, address: u64) -> Vec<(String, bool)> {
        let identity = Identity { path, build_id, shape: None };
        if !self.open.contains_key(&identity) {
            let lines =
                self.lines_of(&identity, Image::of(&identity, identity.path.clone()), &mut Room::default());
            self.open.insert(identity.clone(), lines);
        }
        let describe = |call: Call| {
            let place =
                if call.file.is_empty() { String::new() } else { format!("  {}:{}", call.file, call.line) };
            (format!("{}{place}", call.name), is_ours(&call))
        };
        self.open[&identity].calls_at(&[address]).flatten().map(describe).collect()
    }
}
