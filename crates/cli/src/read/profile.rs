//! Reading a heap profile in pprof's format.

use super::input::Input;
use crate::failure::{Failure, printable};
use snugalloc::inspect::count;
use snugalloc::profile::pprof::{Function, Location, Mapping, Profile, SAMPLE_TYPES};
use snugalloc::profile::{FrameNames, Namer, Notes, Owner};
use std::collections::HashMap;
use std::io::Read;
use std::ops::{AddAssign, Range};
use std::rc::Rc;

const MAX_FILE: u64 = 256 << 20;
/// A longer name is cut.
const MAX_TEXT: usize = 2048;
/// The frames of all stacks together.
const MAX_FRAMES: usize = 200_000_000;

/// What a stack has, or a sum of stacks.
#[derive(Clone, Copy, Default)]
pub struct Amounts {
    pub live_bytes: i128,
    pub live_blocks: i128,
    pub allocated_bytes: i128,
    pub pinned_bytes: i128,
}

impl AddAssign for Amounts {
    fn add_assign(&mut self, other: Self) {
        self.live_bytes += other.live_bytes;
        self.live_blocks += other.live_blocks;
        self.allocated_bytes += other.allocated_bytes;
        self.pinned_bytes += other.pinned_bytes;
    }
}

/// One call, inlined or not. Its texts are safe to print.
#[derive(Default)]
pub struct Frame {
    /// With no symbol, it is the object's name and an address as its file has it.
    pub function: Rc<str>,
    /// As the linker knows it. It and the next two may be empty.
    pub symbol: Rc<str>,
    pub file: Rc<str>,
    /// The path of the program or the library.
    pub object: Rc<str>,
    pub line: i64,
    pub is_in_program: bool,
}

impl Frame {
    pub fn owner(&self) -> Owner {
        let Frame { function, symbol, file, object, is_in_program, .. } = self;
        Owner::of(FrameNames { function, symbol, file, object, is_in_program: *is_in_program })
    }
}

pub struct Stack {
    /// Places in the profile's list, innermost first.
    pub frames: Vec<u32>,
    pub amounts: Amounts,
}

pub struct HeapProfile {
    /// For messages.
    pub name: String,
    pub frames: Vec<Frame>,
    pub stacks: Vec<Stack>,
    /// The mean bytes between samples.
    pub interval: i64,
    /// When it was taken, in nanoseconds since 1970.
    pub time: i64,
    pub notes: Notes,
    /// The paths of the files that were not found when it was named.
    missing: Vec<Rc<str>>,
    /// The path of the program, if many of its frames have no name; and if none has a line.
    nameless: Option<Rc<str>>,
    lineless: Option<Rc<str>>,
}

/// Whether a file that starts so is a profile and no text: it has a type of sample, which is two small numbers.
pub fn is_profile(front: &[u8]) -> bool {
    let is_type = |bytes: &[u8]| matches!(bytes, [0x0a | 0x5a, 4..=8, 0x08, ..] if bytes.contains(&0x10));
    front.windows(6).take(32).any(is_type)
}

/// The frames of each location, by its id.
type Places = HashMap<u64, Range<u32>>;

/// The tables that a sample leads to.
struct Tables<'profile> {
    profile: &'profile Profile,
    notes: &'profile Notes,
    texts: Vec<Rc<str>>,
    mappings: HashMap<u64, &'profile Mapping>,
    functions: HashMap<u64, &'profile Function>,
}

impl Tables<'_> {
    fn text(&self, place: u64) -> Result<Rc<str>, String> {
        let text = usize::try_from(place).ok().and_then(|place| self.texts.get(place));
        text.cloned().ok_or_else(|| format!("it has no string number {place}"))
    }

    fn frames_at(&self, location: &Location) -> Result<Vec<Frame>, String> {
        let id = location.mapping_id;
        let mapping = (id != 0)
            .then(|| self.mappings.get(&id).ok_or_else(|| format!("it has no mapping {id}")))
            .transpose()?;
        let object = mapping.map_or(Ok("".into()), |mapping| self.text(mapping.filename))?;
        let is_in_program = self.profile.mapping.first().is_some_and(|first| first.id == id);
        let unnamed = || {
            let function = mapping.map_or(format!("{:#x}", location.address), |mapping| {
                let address = location.address.wrapping_sub(self.notes.bias_of(mapping));
                format!("{}+{address:#x}", object.rsplit('/').next().unwrap_or_default())
            });
            Frame { function: function.into(), object: object.clone(), is_in_program, ..Frame::default() }
        };
        let mut frames = Vec::new();
        for line in &location.line {
            let id = line.function_id;
            let function = self.functions.get(&id).ok_or_else(|| format!("it has no function {id}"))?;
            let (name, symbol) = (self.text(function.name)?, self.text(function.system_name)?);
            let (file, symbol) =
                (self.text(function.filename)?, if symbol.is_empty() { name.clone() } else { symbol });
            let function = if name.is_empty() { symbol.clone() } else { name };
            frames.push(Frame {
                function,
                symbol,
                file,
                line: line.line,
                object: object.clone(),
                is_in_program,
            });
        }
        Ok(if frames.is_empty() { vec![unnamed()] } else { frames })
    }

    fn frames(&self) -> Result<(Vec<Frame>, Places), String> {
        const MAX_CALLS: usize = 1_000_000;
        if self.profile.location.iter().map(|location| location.line.len().max(1)).sum::<usize>() > MAX_CALLS
        {
            return Err(format!("it has more than the limit of {MAX_CALLS} different frames"));
        }
        let (mut frames, mut places) = (Vec::new(), HashMap::new());
        for location in &self.profile.location {
            let start = frames.len() as u32;
            frames.extend(self.frames_at(location)?);
            if places.insert(location.id, start..frames.len() as u32).is_some() {
                return Err(format!("it has location {} twice", location.id));
            }
        }
        Ok((frames, places))
    }
}

/// `types` are the names of each sample's values.
fn stacks_of(profile: &Profile, types: &[Rc<str>], places: &Places) -> Result<Vec<Stack>, String> {
    let [_, allocated, blocks, live, pinned] =
        SAMPLE_TYPES.map(|(name, _)| types.iter().position(|it| &**it == name));
    let (mut stacks, mut total) = (Vec::new(), 0);
    for sample in &profile.sample {
        if sample.value.len() != types.len() {
            return Err(format!(
                "a sample has {}, and not {}",
                count(sample.value.len(), "value"),
                types.len()
            ));
        }
        let mut frames = Vec::new();
        for id in &sample.location_id {
            frames.extend(places.get(id).ok_or_else(|| format!("it has no location {id}"))?.clone());
            if total + frames.len() > MAX_FRAMES {
                return Err(format!("its stacks have more than the limit of {MAX_FRAMES} frames"));
            }
        }
        total += frames.len();
        let [live_bytes, live_blocks, allocated_bytes, pinned_bytes] = [live, blocks, allocated, pinned]
            .map(|place| place.map_or(0, |place| sample.value[place].into()));
        stacks.push(Stack {
            frames,
            amounts: Amounts { live_bytes, live_blocks, allocated_bytes, pinned_bytes },
        });
    }
    Ok(stacks)
}

fn damaged(name: &str, cause: impl std::fmt::Display) -> Failure {
    Failure::of(name, format_args!("the profile is damaged: {cause}"))
}

/// The message in a file, as it is.
pub fn parse(Input { name, text, .. }: Input) -> Result<Profile, Failure> {
    let mut bytes = Vec::new();
    let read = text.take(MAX_FILE + 1).read_to_end(&mut bytes);
    if !is_profile(&bytes) && read.is_ok() {
        let cause =
            if bytes.is_empty() { "the file is empty" } else { "this is not a profile in pprof's format" };
        return Err(Failure::of(&name, format_args!("{cause}; `snug run --profile` writes one")));
    }
    if read.map_err(|error| damaged(&name, error))? as u64 > MAX_FILE {
        return Err(Failure::of(
            &name,
            format_args!("the profile is larger than the limit of {} MiB", MAX_FILE >> 20),
        ));
    }
    Profile::parse(&bytes).map_err(|error| damaged(&name, error))
}

impl HeapProfile {
    /// The `namer` names the frames of a raw profile, and those of any if it `has_more` places to look in.
    pub fn read(input: Input, namer: &mut Namer, has_more: bool) -> Result<Self, Failure> {
        let (name, profile) = (input.name.clone(), parse(input)?);
        let named = (has_more || Notes::of(&profile).is_raw).then(|| namer.name_saved(&profile)).flatten();
        Self::of(name, &named.unwrap_or(profile))
    }

    pub fn of(name: String, profile: &Profile) -> Result<Self, Failure> {
        let (notes, damaged) = (Notes::of(profile), |cause: String| damaged(&name, cause));
        let tables = Tables {
            profile,
            notes: &notes,
            texts: profile
                .string_table
                .iter()
                .map(|it| printable(&it[..it.floor_char_boundary(MAX_TEXT)]).into())
                .collect(),
            mappings: profile.mapping.iter().map(|mapping| (mapping.id, mapping)).collect(),
            functions: profile.function.iter().map(|function| (function.id, function)).collect(),
        };
        let types = profile.sample_type.iter().take(100).map(|kind| tables.text(kind.name));
        let types: Vec<Rc<str>> = types.collect::<Result<_, _>>().map_err(damaged)?;
        if !types.iter().any(|kind| &**kind == "inuse_space") {
            let cause = format_args!(
                "this is not a heap profile: it counts {}, and no inuse_space",
                types.join(", ")
            );
            return Err(Failure::of(&name, cause));
        }
        let (frames, places) = tables.frames().map_err(damaged)?;
        let stacks = stacks_of(profile, &types, &places).map_err(damaged)?;

        // Even a stripped program may export some functions, and any may have a few in assembly with no name.
        let own: Vec<&Frame> =
            frames.iter().filter(|frame| frame.is_in_program && &*frame.symbol != "_start").collect();
        let program = own.first().map(|frame| frame.object.clone());
        let is_nameless = 4 * own.iter().filter(|frame| frame.symbol.is_empty()).count() > own.len();
        let lineless = program.clone().filter(|_| own.iter().all(|frame| frame.line == 0));
        let nameless = program.filter(|_| is_nameless);
        let missing =
            profile.mapping.iter().filter(|mapping| notes.missing.contains_key(&mapping.memory_start));
        let missing = missing
            .map(|mapping| tables.text(mapping.filename))
            .collect::<Result<_, _>>()
            .map_err(damaged)?;
        let (interval, time) = (profile.period, profile.time_nanos);
        Ok(HeapProfile { name, stacks, interval, time, notes, missing, nameless, lineless, frames })
    }

    pub fn total(&self) -> Amounts {
        let mut total = Amounts::default();
        self.stacks.iter().for_each(|stack| total += stack.amounts);
        total
    }

    /// What keeps the profile from saying more, and what to do about it.
    pub fn hints(&self) -> Vec<String> {
        const WITH_LINES: &str = "with -g, or in Cargo's profile `debug = 1` and `strip = false`";
        let mut hints = Vec::new();
        for path in &self.missing {
            let path = if path.is_empty() { "the program's file" } else { path };
            hints.push(format!(
                "warning: {path} is gone, or is not the file that ran, so its frames have no lines and may have no names. \
                 `--elf FILE` points to that file, or to its folder."
            ));
        }
        let is_there = |program: &&Rc<str>| !self.missing.contains(program);
        if let Some(program) = self.nameless.as_ref().filter(is_there) {
            hints.push(format!(
                "hint: {program} is stripped, so its frames are addresses. Build it {WITH_LINES}; or install its debug \
                 file; or give `snug top` the unstripped file with `--elf`."
            ));
        } else if let Some(program) = self.lineless.as_ref().filter(is_there) {
            hints.push(format!("hint: {program} has no files and lines. For those, build it {WITH_LINES}."));
        }
        if self.stacks.is_empty() && self.interval > 1 {
            hints.push(
                "hint: nothing was sampled. `--sample 1` records every block, but none from another allocator \
                 that is built into the program."
                    .into(),
            );
        }
        if self.notes.lost > 0 {
            hints.push(format!("warning: there was no memory for {}.", count(self.notes.lost, "sample")));
        }
        hints
    }
}
