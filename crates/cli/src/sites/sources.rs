//! Where a trace's blocks come from, and their sums by that.

use super::call::{Call, Calls};
use crate::read::firmware::Firmware;
use crate::read::profile::Frame;
use crate::read::trace::Trace;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

/// The functions through which a request enters an allocator.
const ENTRIES: [&str; 9] = [
    "__rust_alloc",
    "__rust_alloc_zeroed",
    "__rust_realloc",
    "malloc",
    "calloc",
    "realloc",
    "_malloc_r",
    "_calloc_r",
    "_realloc_r",
];

/// The user's call in each of a trace's stacks, and some of its callers.
pub struct Sources<'trace> {
    trace: &'trace Trace,
    /// One is empty if nothing is known.
    sites: Vec<Vec<Call>>,
    /// What is lacking for them, if anything.
    pub hint: Option<String>,
}

/// Live blocks of one source, or of one size and alignment where that is not known.
pub struct Group<'sources> {
    /// What its blocks share: their site, or else their size and alignment.
    pub key: Result<&'sources [Call], (usize, usize)>,
    pub bytes: usize,
    pub blocks: usize,
    /// The least and the greatest.
    pub sizes: (usize, usize),
    pub first_line: u32,
}

impl<'sources> Group<'sources> {
    /// Its source, and then the callers of that.
    pub fn site(&self) -> &'sources [Call] {
        self.key.unwrap_or_default()
    }
}

fn is_allocator(frame: &Frame) -> bool {
    let name = frame.function.strip_prefix("__rustc::").unwrap_or(&frame.function);
    let path = frame.function.trim_start_matches('<');
    ENTRIES.contains(&name) || path.starts_with("snugalloc::") || frame.file.ends_with("inspect/recorder.rs")
}

/// The best owner's frames from the innermost on, outside the allocator and the function that walked the stack.
fn users<'frame>(frames: &[&'frame Frame]) -> impl Iterator<Item = &'frame Frame> {
    let outside = &frames[frames.iter().rposition(|frame| is_allocator(frame)).map_or(0, |last| last + 1)..];
    let best = outside.iter().map(|frame| frame.owner()).max();
    outside.iter().copied().filter(move |frame| Some(frame.owner()) == best)
}

impl<'trace> Sources<'trace> {
    /// Each site has up to that many `callers`.
    pub fn new(trace: &'trace Trace, firmware: Option<&Firmware>, callers: usize) -> Self {
        let Some(firmware) = firmware else {
            let hint =
                "hint: the trace has return addresses. Add `--elf FIRMWARE` to name each block's source.";
            return Sources {
                trace,
                sites: Vec::new(),
                hint: (!trace.stacks.is_empty()).then(|| hint.into()),
            };
        };
        let mut frames: HashMap<u64, Vec<Frame>> = HashMap::new();
        for &address in trace.stacks.iter().flatten() {
            frames.entry(address).or_insert_with(|| firmware.frames_at(address));
        }
        let (name, strays) = (&firmware.name, frames.values().filter(|frames| frames.is_empty()).count());
        let hint = if frames.is_empty() {
            Some(
                "hint: the trace has no return addresses for `--elf` to name. See `Recorder::with_callers`."
                    .into(),
            )
        } else if 2 * strays > frames.len() {
            Some(format!(
                "{name}: warning: most return addresses lie outside its code. Is it the build that ran?"
            ))
        } else {
            (!firmware.has_lines).then(|| {
                format!(
                    "hint: {name} has no files and lines. For those, build it with `debug = true`, or `-g`."
                )
            })
        };
        let mut calls = Calls::new();
        let site = |stack: &Vec<u64>| {
            let frames: Vec<&Frame> = stack.iter().flat_map(|address| &frames[address]).collect();
            let mut site: Vec<Call> = users(&frames).map(|frame| calls.of(frame)).collect();
            // A macro such as a derive makes several functions on one line.
            site.dedup_by(|caller, call| {
                (&caller.file, caller.line) == (&call.file, call.line) && !call.file.is_empty()
            });
            site.truncate(1 + callers);
            site
        };
        Sources { trace, sites: trace.stacks.iter().map(site).collect(), hint }
    }

    pub fn has_any(&self) -> bool {
        self.sites.iter().any(|site| !site.is_empty())
    }

    /// That of the operation at `place`.
    pub fn of(&self, place: usize) -> Option<&Call> {
        self.site_of(place).first()
    }

    /// The same, and then its callers.
    pub fn site_of(&self, place: usize) -> &[Call] {
        self.trace.stack_at(place).and_then(|stack| self.sites.get(stack)).map_or(&[], |site| site)
    }

    /// The blocks that the operations at these `places` made, with the most bytes first.
    pub fn groups(&self, places: &[usize]) -> Vec<Group<'_>> {
        let mut groups: BTreeMap<Result<&[Call], (usize, usize)>, Group<'_>> = BTreeMap::new();
        for &place in places {
            let (site, block) = (self.site_of(place), self.trace.operations[place]);
            let (size, first_line) = (block.size(), block.line);
            let key = if site.is_empty() { Err((size, block.align())) } else { Ok(site) };
            let empty = Group { key, bytes: 0, blocks: 0, sizes: (size, size), first_line };
            let group = groups.entry(key).or_insert(empty);
            (group.bytes, group.blocks) = (group.bytes + size, group.blocks + 1);
            group.sizes = (group.sizes.0.min(size), group.sizes.1.max(size));
            group.first_line = group.first_line.min(first_line);
        }
        let mut groups: Vec<Group<'_>> = groups.into_values().collect();
        groups.sort_by_key(|group| (Reverse(group.bytes), group.first_line));
        groups
    }
}
