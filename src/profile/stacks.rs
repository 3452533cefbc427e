//! A profile between its buffer and its file: stacks, and what is known of their frames.

use super::notes::Notes;
use core::ops::Range;
use std::format;
use std::path::PathBuf;
use std::string::String;
use std::vec::Vec;

/// What tells the file of a program or a library from any other.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Identity {
    /// Where it was loaded from.
    pub(super) path: PathBuf,
    /// It may be empty.
    pub(super) build_id: Vec<u8>,
    /// A hash of where its segments lie, which counts only with no build id. It may not be known.
    pub(super) shape: Option<u64>,
}

/// A stretch of a loaded object's code.
pub(super) struct Code {
    pub(super) identity: Identity,
    pub(super) addresses: Range<u64>,
    /// What the loader added to the addresses in the file.
    pub(super) bias: u64,
    /// Where it starts in the file.
    pub(super) offset: u64,
    pub(super) is_program: bool,
    /// Whether its file was looked for, and not found.
    pub(super) is_missing: bool,
}

/// A function, and a place in it.
#[derive(Clone, Default)]
pub(super) struct Call {
    /// For people.
    pub(super) name: String,
    /// As the linker knows it.
    pub(super) symbol: String,
    /// It may be empty.
    pub(super) file: String,
    pub(super) line: u32,
}

impl Call {
    /// One of which only the linker's symbol is known.
    pub(super) fn of(symbol: &[u8]) -> Call {
        let symbol = String::from_utf8_lossy(symbol).into_owned();
        Call { name: symbol.clone(), symbol, ..Call::default() }
    }
}

/// An address that stacks pass through.
#[derive(Clone)]
pub(super) struct Place {
    /// A place in the list of code.
    pub(super) code: Option<usize>,
    /// As that code's file has it.
    pub(super) address: u64,
    /// Those under way there. Each was inlined in the next.
    pub(super) calls: Vec<Call>,
}

pub(super) struct Stack {
    /// In the order of the sample types.
    pub(super) values: [u64; 5],
    /// Places in the list of places, innermost first.
    pub(super) frames: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Stacks {
    /// The mean bytes between samples.
    pub(super) interval: u64,
    /// When it was taken, in nanoseconds since 1970.
    pub(super) time: i64,
    /// Those about mappings are kept with the code instead.
    pub(super) notes: Notes,
    pub(super) code: Vec<Code>,
    pub(super) places: Vec<Place>,
    pub(super) stacks: Vec<Stack>,
}

impl Stacks {
    /// Calls `visit` with each stretch of code that has places, and with those, in the order of their addresses.
    pub(super) fn each_code(&mut self, visit: &mut dyn FnMut(&mut Code, &mut [&mut Place])) {
        let mut places: Vec<&mut Place> = self.places.iter_mut().collect();
        places.sort_unstable_by_key(|place| (place.code, place.address));
        for places in places.chunk_by_mut(|one, other| one.code == other.code) {
            if let Some(code) = places[0].code {
                visit(&mut self.code[code], places);
            }
        }
    }
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
