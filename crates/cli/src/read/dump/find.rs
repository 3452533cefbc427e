//! Finding the heaps among a program's variables, and telling why there is none.

use super::layout::{Build, GRANULE, Index, RECORD, Region, Rest, VERSION};
use super::memory::Memory;
use super::program::{Program, Variable};
use crate::failure::Failure;
use crate::read::ring;
use std::ops::Range;

/// No heap's fields take fewer bytes.
const LEAST_FIELDS: u64 = 56;
/// The most that a heap's fields take, with their padding and a recorder around them.
const MOST_FIELDS: u64 = 384;

pub struct Found {
    pub name: String,
    pub build: Build,
    /// Its own fields, unless they are overwritten.
    pub fields: Option<(Index, Rest)>,
    /// In address order, up to the first record that is damaged or missing.
    pub regions: Vec<Region>,
    /// The address of that record.
    pub unread: Option<u64>,
}

impl Found {
    /// The heap whose lowest region has its record at `first`.
    fn new(memory: &Memory, name: String, build: Build, first: u64, index: Option<Index>) -> Self {
        let (mut regions, mut next) = (Vec::new(), first);
        while let Some(region) = Region::at(memory, next).filter(|_| next != 0) {
            next = region.next;
            regions.push(region);
        }
        let fields =
            index.map(|index| (Rest::of(memory, &index, build), index)).map(|(rest, index)| (index, rest));
        Found { name, build, fields, regions, unread: Some(next).filter(|&next| next != 0) }
    }

    /// The heap whose fields are at `address`, if one's are.
    fn at(memory: &Memory, name: &str, address: u64) -> Option<Self> {
        let index = Index::at(memory, address)?;
        let readings = Build::ALL.map(|build| (build, Rest::of(memory, &index, build)));
        let names_its_build = |(build, rest): &&(Build, Rest)| {
            [rest.first, rest.newest]
                .into_iter()
                .any(|it| Region::at(memory, it).is_some_and(|it| it.build == *build))
        };
        // With no record to tell the build, it is the first by which the lowest region lies before the table and the newest.
        let is_plausible = |(_, rest): &&(Build, Rest)| {
            let is_record = |address: u64| address != 0 && address.is_multiple_of(GRANULE);
            is_record(rest.first)
                && is_record(rest.newest)
                && rest.first <= rest.newest.min(index.table.start.saturating_sub(RECORD))
                && rest.below_peak <= rest.peak
                && rest.peak - rest.below_peak <= rest.capacity
                && rest.peak != 0
        };
        let (build, rest) =
            readings.iter().find(names_its_build).or_else(|| readings.iter().find(is_plausible))?;
        Some(Found::new(memory, name.into(), *build, rest.first, Some(index.clone())))
    }

    fn has_fields_in(&self, bytes: &Range<u64>) -> bool {
        self.fields.as_ref().is_some_and(|(index, _)| bytes.contains(&index.address))
    }

    /// Whether `address` is in one of its regions, or may be in one that a damaged record hides.
    fn may_hold(&self, address: u64) -> bool {
        let newest = self.fields.as_ref().map(|(_, rest)| rest.newest);
        let is_hidden =
            self.unread.zip(newest).is_some_and(|(record, newest)| (record..=newest).contains(&address));
        is_hidden || self.regions.iter().any(|region| region.bytes.contains(&address))
    }
}

fn of_another_build(memory: &Memory, program: &Program, sign: impl std::fmt::Display) -> Failure {
    memory.failure(format_args!("the dump is of another build than {}: {sign}", program.name))
}

/// Fails if `heap` lacks its first region only because a raw dump was put at the wrong address.
fn expect_right_address(memory: &Memory, heap: &Found) -> Result<(), Failure> {
    let Some(record) = heap.unread else { return Ok(()) };
    for bank in memory.banks.iter().filter(|bank| bank.is_raw) {
        let mut places = bank.address..bank.end();
        if let Some(place) = places.find(|&place| Region::displaced(memory, place, record).is_some()) {
            let (given, right) = (bank.address, record.wrapping_sub(place - bank.address));
            let cause =
                format_args!("the dump starts at {right:#x}, not at {given:#x}: give --address {right:#x}");
            return Err(Failure::of(&bank.name, cause));
        }
    }
    Ok(())
}

fn expect_known_version(memory: &Memory, heap: &Found) -> Result<(), Failure> {
    match heap.regions.iter().find(|region| region.version != VERSION) {
        Some(Region { version, .. }) => Err(memory.failure(format_args!(
            "the heap's layout has version {version}, which is newer than this snug, which reads version {VERSION}"
        ))),
        None => Ok(()),
    }
}

/// In the build that ran, each region lies within one variable or touches none.
fn expect_same_variables(memory: &Memory, program: &Program, heap: &Found) -> Result<(), Failure> {
    for Region { bytes: own, .. } in &heap.regions {
        let straddles = |Variable { bytes, .. }: &&Variable| {
            bytes.start < own.end && own.start < bytes.end && (own.start < bytes.start || bytes.end < own.end)
        };
        if let Some(Variable { name, bytes }) = program.variables.iter().find(straddles) {
            let sign = format_args!("a heap has the bytes {own:#x?}, and {name} has {bytes:#x?}");
            return Err(of_another_build(memory, program, sign));
        }
    }
    Ok(())
}

/// Fails if the fields of a heap are whole, but in no variable: then the program is another, or the address is wrong.
fn expect_no_stray_heap(memory: &Memory, program: &Program) -> Result<(), Failure> {
    // A capture may have any number of bytes in front of a raw dump.
    let mut places = memory
        .banks
        .iter()
        .flat_map(|bank| (bank.address..bank.end()).step_by(if bank.is_raw { 1 } else { 4 }));
    let Some((place, heap)) = places.find_map(|place| Some((place, Found::at(memory, "", place)?))) else {
        return Ok(());
    };
    expect_right_address(memory, &heap)?;
    expect_known_version(memory, &heap)?;
    Err(of_another_build(memory, program, format_args!("no variable is at its heap, at {place:#x}")))
}

/// Adds the heaps of which only regions are left, in the raw dumps and the variables. A region with no table counts only
/// beside one that has, since a heap that gives a region back leaves its record.
fn add_those_without_fields(memory: &Memory, program: &Program, heaps: &mut Vec<Found>) {
    let raw = memory.banks.iter().filter(|bank| bank.is_raw).map(|bank| bank.address..bank.end());
    let dumped = |bytes: &Range<u64>| bytes.start..memory.first_missing(bytes.clone()).unwrap_or(bytes.end);
    let ranges = raw.chain(program.variables.iter().map(|variable| dumped(&variable.bytes)));
    for place in ranges.flat_map(|bytes| bytes.step_by(4)).filter(|place| place.is_multiple_of(GRANULE)) {
        let Some(region) =
            Region::at(memory, place).filter(|_| !heaps.iter().any(|heap| heap.may_hold(place)))
        else {
            continue;
        };
        let name = program.variable_at(place).map_or(format!("{place:#x}"), |it| it.name.clone());
        let heap = Found::new(memory, name, region.build, place, None);
        let is_of_another =
            heap.regions.iter().any(|region| heaps.iter().any(|other| other.may_hold(region.extra.start)));
        if !is_of_another && heap.regions.iter().any(|region| !region.extra.is_empty()) {
            heaps.push(heap);
        }
    }
}

/// The heaps, of which there is at least one, and some warnings.
pub fn heaps(memory: &Memory, program: &Program) -> Result<(Vec<Found>, Vec<String>), Failure> {
    let (mut heaps, word) = (Vec::<Found>::new(), memory.machine.word);
    let large =
        || program.variables.iter().filter(|it| it.bytes.end.saturating_sub(it.bytes.start) >= LEAST_FIELDS);
    for Variable { name, bytes } in large() {
        let end = memory.first_missing(bytes.clone()).unwrap_or(bytes.end);
        let places = (bytes.start..end).step_by(4).filter(|place| place.is_multiple_of(word));
        heaps.extend(places.filter_map(|place| Found::at(memory, name, place)));
    }
    // A heap that lies in a block of another, or did once, is no variable.
    let regions: Vec<Region> = heaps.iter().flat_map(|heap| heap.regions.clone()).collect();
    heaps.retain(|heap| !regions.iter().any(|region| heap.has_fields_in(&region.bytes)));
    let missing = large().find_map(|it| Some((it, memory.first_missing(it.bytes.clone())?)));
    let missing =
        missing.map(|(it, address)| format!("the dump is short: it lacks {address:#x}, in {}", it.name));
    let changed = program.first_changed(memory).map(|it| format!("the code or constants at {it:#x} differ"));
    if heaps.is_empty() {
        expect_no_stray_heap(memory, program)?;
    }
    add_those_without_fields(memory, program, &mut heaps);
    for heap in &heaps {
        expect_right_address(memory, heap)?;
        expect_known_version(memory, heap)?;
        expect_same_variables(memory, program, heap)?;
    }
    if heaps.is_empty() {
        return Err(match (changed, missing) {
            (Some(sign), _) => of_another_build(memory, program, sign),
            (_, Some(short)) => memory.failure(format_args!("no heap was found, and {short}")),
            _ => memory.failure(format_args!(
                "no heap was found. It was not yet used, or the dump is not of the RAM of {}, or that has a snugalloc \
                 from before dumps could be read.",
                program.name
            )),
        });
    }
    let unexplained = large().find_map(|variable| unexplained_room(memory, &heaps, variable));
    let doubts = changed.into_iter().chain(unexplained);
    let doubts = doubts.map(|sign| format!("the dump may be of another build than {}: {sign}", program.name));
    let warnings = doubts.chain(missing.filter(|_| heaps.iter().all(|heap| is_whole(memory, heap))));
    let warnings = warnings.map(|text| format!("{}: warning: {text}", memory.name)).collect();
    Ok((heaps, warnings))
}

fn is_whole(memory: &Memory, heap: &Found) -> bool {
    heap.regions.iter().all(|region| memory.first_missing(region.bytes.clone()).is_none())
}

/// Tells of a `variable` that has a heap's memory in it, and much that is neither a heap nor a ring.
fn unexplained_room(memory: &Memory, heaps: &[Found], variable: &Variable) -> Option<String> {
    let Variable { name, bytes } = variable;
    let own = || heaps.iter().filter(|heap| heap.has_fields_in(bytes));
    let regions = own().flat_map(|heap| &heap.regions).filter(|region| bytes.contains(&region.bytes.start));
    let len = Some(regions.map(|region| region.bytes.end - region.bytes.start).sum::<u64>())
        .filter(|&len| len > 0)?;
    let rings = memory.bytes(bytes.clone()).map(ring::bytes_in).sum::<u64>();
    let (room, explained) = (bytes.end - bytes.start, len + rings + own().count() as u64 * MOST_FIELDS);
    let is_whole = memory.first_missing(bytes.clone()).is_none();
    (is_whole && room > explained).then(|| format!("{name} has {room} bytes, and the heap in it only {len}"))
}
