//! The stacks of a profile that was saved, so that its frames can be named.

use super::notes::Notes;
use super::pprof::{Function, Line, Location, Mapping, Profile, SAMPLE_TYPES, Sample};
use super::stacks::{Call, Code, Identity, Place, Stack, Stacks};
use std::collections::{BTreeMap, HashMap};
use std::string::String;
use std::vec::Vec;

/// The place of each item by its id.
fn places_of<T>(items: &[T], id: fn(&T) -> u64) -> HashMap<u64, usize> {
    items.iter().map(id).zip(0..).collect()
}

fn unhex(digits: &str) -> Option<Vec<u8>> {
    digits.as_bytes().chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
}

impl Stacks {
    /// The stacks of a `profile`, or `None` if that is damaged or does not have our types of sample.
    pub(super) fn decode(profile: &Profile) -> Option<Self> {
        let notes = Notes::of(profile);
        let text = |place: u64| profile.string_table.get(usize::try_from(place).ok()?).map(String::as_str);
        let types = profile.sample_type.iter().map(|kind| text(kind.name));
        types.eq(SAMPLE_TYPES.map(|(name, _)| Some(name))).then_some(())?;
        let mappings = places_of(&profile.mapping, |it| it.id);
        let functions = places_of(&profile.function, |it| it.id);
        let locations = places_of(&profile.location, |it| it.id);

        let code = |(place, it): (usize, &Mapping)| {
            let (path, shape) = (text(it.filename)?.into(), notes.shapes.get(&it.memory_start).copied());
            Some(Code {
                identity: Identity { path, build_id: unhex(text(it.build_id)?)?, shape },
                addresses: it.memory_start..it.memory_limit,
                bias: notes.bias_of(it),
                offset: it.file_offset,
                is_program: place == 0,
                is_missing: notes.missing.contains_key(&it.memory_start),
            })
        };
        let code: Vec<Code> = profile.mapping.iter().enumerate().map(code).collect::<Option<_>>()?;
        // Each call gets a copy of its texts, which a small file must not be able to make vast.
        let mut bytes_left: usize = 1 << 30;
        let mut call = |line: &Line| {
            let Function { name, system_name, filename, .. } =
                profile.function[*functions.get(&line.function_id)?];
            let texts = [text(name)?, text(system_name)?, text(filename)?];
            bytes_left = bytes_left.checked_sub(texts.iter().map(|text| text.len()).sum())?;
            let [name, symbol, file] = texts.map(String::from);
            Some(Call { name, symbol, file, line: line.line.try_into().ok()? })
        };
        let place = |it: &Location| {
            let place = if it.mapping_id == 0 { None } else { Some(*mappings.get(&it.mapping_id)?) };
            let address = it.address.wrapping_sub(place.map_or(0, |place| code[place].bias));
            Some(Place { code: place, address, calls: it.line.iter().map(&mut call).collect::<Option<_>>()? })
        };
        let places = profile.location.iter().map(place).collect::<Option<_>>()?;
        let stack = |it: &Sample| {
            let values = it.value.iter().map(|&value| value.try_into().ok()).collect::<Option<Vec<u64>>>()?;
            let frames = it.location_id.iter().map(|id| locations.get(id).copied()).collect::<Option<_>>()?;
            Some(Stack { values: values.try_into().ok()?, frames })
        };
        let stacks = profile.sample.iter().map(stack).collect::<Option<_>>()?;
        let notes =
            Notes { biases: BTreeMap::new(), shapes: BTreeMap::new(), missing: BTreeMap::new(), ..notes };
        Some(Stacks {
            interval: profile.period.try_into().ok()?,
            time: profile.time_nanos,
            notes,
            code,
            places,
            stacks,
        })
    }
}
