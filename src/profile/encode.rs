//! A profile buffer as a gzipped pprof file, with its frames named and the allocator's own left out.

use super::notes::{Moment, Notes};
use super::pprof::{Function, Line, Location, Mapping, Profile, SAMPLE_TYPES, Sample, ValueType};
use super::room::Room;
use super::samples::{Code, Samples, Site};
use super::symbols::{Call, Symbols, hex};
use crate::unwind::Frame;
use core::fmt;
use flate2::Compression;
use flate2::write::GzEncoder;
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::string::String;
use std::time::SystemTime;
use std::vec::Vec;

/// Estimates for [`Room`]. The compressor takes some 400 KiB, and the allocator may have to map a chunk for that.
const LEAST_BYTES: usize = 2 << 20;
/// A frame has 8 bytes in the buffer. It may become a location, and an entry in three tables that grow by doubling.
const BYTES_PER_BYTE_OF_BUFFER: usize = 64;
/// Two lists of calls, the strings with their table, both again demangled, and the file.
const COPIES_OF_A_NAME: usize = 8;

/// Whether a call is in the function by which Rust reaches the global allocator, whatever stands in front of ours.
fn is_entry(call: &Call) -> bool {
    ["__rust_alloc", "__rust_alloc_zeroed", "__rust_realloc"].iter().any(|name| call.symbol.ends_with(name))
}

pub(super) fn is_ours(call: &Call) -> bool {
    // With line tables alone, an inlined function is known only by its file.
    const FOLDERS: [&str; 3] = ["src/hosted/ops/", "src/hosted/guarded/", "src/hosted/thread/"];
    // All but the first are for a program that is linked with the C library's archive.
    const MODULES: [&str; 5] =
        ["snugalloc::", "snug::malloc::", "snug::process::", "snug::operators::", "snug::jemalloc::"];
    const FUNCTIONS: [&str; 7] =
        ["malloc", "calloc", "realloc", "reallocarray", "posix_memalign", "aligned_alloc", "memalign"];
    let name = call.name();
    MODULES.iter().any(|module| name.trim_start_matches('<').starts_with(module))
        || FUNCTIONS.contains(&&*name)
        || call.file.ends_with("src/hosted/api.rs")
        || FOLDERS.iter().any(|folder| call.file.contains(folder))
}

/// The calls at one frame, and how many of the innermost are the allocator's.
struct Named {
    calls: Vec<Call>,
    /// Those up to Rust's entry to the allocator, if that is among them.
    to_entry: Option<usize>,
    ours: usize,
}

/// An object's path and build id.
type Identity = (PathBuf, Vec<u8>);

/// Turns profile buffers into files. It keeps the names that it has found, for the next, but no file: that may be
/// written over once its library is unloaded.
#[derive(Default)]
pub struct Encoder {
    /// By their addresses.
    calls: HashMap<Identity, HashMap<u64, Vec<Call>>>,
}

impl fmt::Debug for Encoder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Encoder").finish_non_exhaustive()
    }
}

impl Encoder {
    pub(super) fn encode(&mut self, buffer: &[u64], moment: Moment) -> io::Result<Vec<u8>> {
        let overwritten =
            || io::Error::new(ErrorKind::InvalidData, "the program wrote over the profile's memory");
        let mut room = Room::default();
        if !room
            .admits(size_of_val(buffer).saturating_mul(BYTES_PER_BYTE_OF_BUFFER).saturating_add(LEAST_BYTES))
        {
            return Err(ErrorKind::OutOfMemory.into());
        }
        let samples = Samples::read(buffer, moment).ok_or_else(overwritten)?;
        let (mut named, mut symbols) = (HashMap::<u64, Named>::new(), HashMap::new());
        for &frame in samples.sites.iter().flat_map(|site| &site.frames) {
            named.entry(frame.0).or_insert_with(|| self.name(frame, &samples.code, &mut symbols, &mut room));
        }
        let mut builder = Builder::new(&samples);
        samples.sites.iter().for_each(|site| builder.add_sample(site, &named));
        let mut file = GzEncoder::new(Vec::new(), Compression::default());
        file.write_all(&builder.finish(&samples, moment).to_bytes())?;
        file.finish()
    }

    /// `symbols` has those that were read for this buffer, by the code's number.
    fn name(
        &mut self,
        frame: Frame,
        code: &[Code],
        symbols: &mut HashMap<usize, Symbols>,
        room: &mut Room,
    ) -> Named {
        let calls = code.get(frame.number().wrapping_sub(1)).map_or(Vec::new(), |code| {
            let known = self.calls.entry((code.path.clone(), code.build_id.clone())).or_default();
            let find = || {
                let symbols = symbols.entry(frame.number()).or_insert_with(|| Symbols::of(code, room));
                let calls = symbols.calls_at(frame.address());
                let text: usize =
                    calls.iter().map(|call| size_of::<Call>() + call.symbol.len() + call.file.len()).sum();
                if room.admits(text * COPIES_OF_A_NAME) { calls } else { Vec::new() }
            };
            known.entry(frame.address()).or_insert_with(find).clone()
        });
        let to_entry = calls.iter().position(is_entry).map(|place| place + 1);
        Named { to_entry, ours: calls.iter().rposition(is_ours).map_or(0, |place| place + 1), calls }
    }
}

/// A profile, and the ids of what is in it. Each id is one more than a place in its list.
struct Builder<'samples> {
    profile: Profile,
    code: &'samples [Code],
    strings: HashMap<String, u64>,
    /// By symbol and file.
    functions: HashMap<[u64; 2], u64>,
    /// By frame, and the number of its calls that are left out.
    locations: HashMap<(u64, usize), u64>,
}

impl<'samples> Builder<'samples> {
    fn new(samples: &'samples Samples) -> Self {
        let (strings, functions, locations) = Default::default();
        let mut builder =
            Builder { profile: Profile::default(), code: &samples.code, strings, functions, locations };
        builder.string("");
        builder.profile.sample_type = SAMPLE_TYPES.map(|names| builder.value_type(names)).into();
        builder.profile.default_sample_type = builder.string("inuse_space");
        builder.profile.period_type = Some(builder.value_type(("space", "bytes")));
        builder.profile.period = samples.interval.try_into().unwrap_or(i64::MAX);
        builder.profile.time_nanos =
            SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64);
        samples.code.iter().for_each(|code| builder.add_mapping(code));
        builder
    }

    fn finish(mut self, samples: &Samples, moment: Moment) -> Profile {
        let code_of = |mapping: &Mapping| &samples.code[mapping.id as usize - 1];
        let used: HashSet<u64> = self.profile.location.iter().map(|location| location.mapping_id).collect();
        self.profile.mapping.retain(|mapping| used.contains(&mapping.id) || code_of(mapping).is_program);
        // pprof takes the first mapping for the program's.
        self.profile.mapping.sort_by_key(|mapping| !code_of(mapping).is_program);
        let biases = self.profile.mapping.iter().map(|it| (it.memory_start, code_of(it).bias)).collect();
        let notes =
            Notes { is_peak: moment == Moment::Peak, lost: samples.lost, resident: samples.resident, biases };
        self.profile.comment = notes.to_comments().iter().map(|comment| self.string(comment)).collect();
        self.profile
    }

    fn string(&mut self, text: &str) -> u64 {
        self.strings.get(text).copied().unwrap_or_else(|| {
            self.profile.string_table.push(text.into());
            *self.strings.entry(text.into()).or_insert(self.profile.string_table.len() as u64 - 1)
        })
    }

    fn value_type(&mut self, (name, unit): (&str, &str)) -> ValueType {
        ValueType { name: self.string(name), unit: self.string(unit) }
    }

    /// It is as the system maps it, in whole pages.
    fn add_mapping(&mut self, code: &Code) {
        const PAGE: u64 = 4096;
        let mapping = Mapping {
            id: self.profile.mapping.len() as u64 + 1,
            memory_start: code.addresses.start / PAGE * PAGE,
            memory_limit: code.addresses.end.saturating_add(PAGE - 1) / PAGE * PAGE,
            file_offset: code.offset / PAGE * PAGE,
            filename: self.string(&code.path.to_string_lossy()),
            build_id: self.string(&hex(&code.build_id)),
            ..Mapping::default()
        };
        self.profile.mapping.push(mapping);
    }

    fn add_sample(&mut self, site: &Site, named: &HashMap<u64, Named>) {
        let stack: Vec<(Frame, &Named)> =
            site.frames.iter().map(|&frame| (frame, &named[&frame.0])).collect();
        let entry = stack.iter().position(|(_, named)| named.to_entry.is_some());
        let (mut location_id, mut is_inside) = (Vec::new(), true);
        for (frame, Named { calls, to_entry, ours }) in &stack[entry.unwrap_or(0)..] {
            let own = if is_inside { to_entry.unwrap_or(*ours) } else { 0 };
            is_inside = own > 0 && own == calls.len();
            if !is_inside {
                location_id.push(self.location(*frame, calls, own));
            }
        }
        let value = site.values.map(|value| value.try_into().unwrap_or(i64::MAX)).into();
        self.profile.sample.push(Sample { location_id, value });
    }

    fn location(&mut self, frame: Frame, calls: &[Call], left_out: usize) -> u64 {
        if let Some(&id) = self.locations.get(&(frame.0, left_out)) {
            return id;
        }
        let line =
            calls[left_out..].iter().map(|it| Line { function_id: self.function(it), line: it.line.into() });
        let mut location = Location { line: line.collect(), address: frame.address(), ..Location::default() };
        if let Some(mapping) = self.profile.mapping.get_mut(frame.number().wrapping_sub(1)) {
            location.mapping_id = mapping.id;
            location.address = location.address.wrapping_add(self.code[frame.number() - 1].bias);
            let has_lines = calls.iter().any(|call| call.line > 0);
            mapping.has_functions |= !calls.is_empty();
            mapping.has_filenames |= has_lines;
            mapping.has_line_numbers |= has_lines;
            mapping.has_inline_frames |= has_lines;
        }
        let id = self.profile.location.len() as u64 + 1;
        self.profile.location.push(Location { id, ..location });
        *self.locations.entry((frame.0, left_out)).or_insert(id)
    }

    fn function(&mut self, call: &Call) -> u64 {
        let [system_name, filename] = [&call.symbol, &call.file].map(|text| self.string(text));
        self.functions.get(&[system_name, filename]).copied().unwrap_or_else(|| {
            let (id, name) = (self.profile.function.len() as u64 + 1, self.string(&call.name()));
            self.profile.function.push(Function { id, name, system_name, filename });
            *self.functions.entry([system_name, filename]).or_insert(id)
        })
    }
}
