//! Stacks as a message of pprof's format. It has only what a stack leads to, and every kind of id runs from 1 in order,
//! or some readers refuse it.

use super::pprof::{Function, Line, Location, Mapping, Profile, SAMPLE_TYPES, Sample, ValueType};
use super::stacks::{Call, Place, Stacks, hex};
use std::collections::HashMap;
use std::string::String;
use std::vec;
use std::vec::Vec;

/// A profile, and the ids of what is in it so far. Zero is no id.
struct Builder {
    all: Stacks,
    profile: Profile,
    strings: HashMap<String, u64>,
    /// By symbol and file.
    functions: HashMap<[u64; 2], u64>,
    /// One for each place, and for each stretch of code.
    locations: Vec<u64>,
    mappings: Vec<u64>,
}

impl Stacks {
    /// `drop_frames` is that field, or empty.
    pub(super) fn encode(mut self, drop_frames: &str) -> Profile {
        let (stacks, places) = (core::mem::take(&mut self.stacks), core::mem::take(&mut self.places));
        let (locations, mappings) = (vec![0; places.len()], vec![0; self.code.len()]);
        let (profile, strings, functions) = Default::default();
        let mut builder = Builder { all: self, profile, strings, functions, locations, mappings };
        builder.begin(drop_frames);
        for stack in stacks {
            let location_id =
                stack.frames.iter().map(|&frame| builder.location(frame, &places[frame])).collect();
            let value = stack.values.map(|value| value.try_into().unwrap_or(i64::MAX)).into();
            builder.profile.sample.push(Sample { location_id, value });
        }
        builder.profile.comment =
            builder.all.notes.to_comments().iter().map(|it| builder.string(it)).collect();
        builder.profile
    }
}

impl Builder {
    fn begin(&mut self, drop_frames: &str) {
        self.string("");
        self.profile.sample_type = SAMPLE_TYPES.map(|names| self.value_type(names)).into();
        self.profile.default_sample_type = self.string("inuse_space");
        self.profile.period_type = Some(self.value_type(("space", "bytes")));
        self.profile.period = self.all.interval.try_into().unwrap_or(i64::MAX);
        self.profile.time_nanos = self.all.time;
        self.profile.drop_frames = self.string(drop_frames);
        // pprof takes the first mapping for the program's.
        self.all.code.iter().position(|code| code.is_program).map(|program| self.mapping(program));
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

    /// The mapping of the code at this `place`, as the system makes it: in whole pages.
    fn mapping(&mut self, place: usize) -> &mut Mapping {
        const PAGE: u64 = 4096;
        if self.mappings[place] == 0 {
            let identity = &self.all.code[place].identity;
            let texts = [identity.path.to_string_lossy().into_owned(), hex(&identity.build_id)];
            let [filename, build_id] = texts.map(|text| self.string(&text));
            let (code, notes) = (&mut self.all.code[place], &mut self.all.notes);
            let (id, mut start) = (self.profile.mapping.len() as u64 + 1, code.addresses.start / PAGE * PAGE);
            let len = code.addresses.end.wrapping_sub(start).wrapping_add(PAGE - 1) / PAGE * PAGE;
            // A library may have been loaded where an unloaded one lay. It is shown far above, since notes go by the start.
            while notes.biases.contains_key(&start) {
                [start, code.bias] = [start, code.bias].map(|address| address.wrapping_add((1 << 48) + PAGE));
            }
            notes.biases.insert(start, code.bias);
            code.identity.shape.map(|shape| notes.shapes.insert(start, shape));
            code.is_missing.then(|| notes.missing.insert(start, 1));
            self.profile.mapping.push(Mapping {
                id,
                memory_start: start,
                memory_limit: start.wrapping_add(len),
                file_offset: code.offset / PAGE * PAGE,
                filename,
                build_id,
                ..Mapping::default()
            });
            self.mappings[place] = id;
        }
        &mut self.profile.mapping[self.mappings[place] as usize - 1]
    }

    fn location(&mut self, frame: usize, Place { code, address, calls }: &Place) -> u64 {
        if self.locations[frame] == 0 {
            let line = calls
                .iter()
                .map(|it| Line { function_id: self.function(it), line: it.line.into() })
                .collect();
            let id = self.profile.location.len() as u64 + 1;
            let mut location = Location { id, line, address: *address, mapping_id: 0 };
            if let Some(code) = *code {
                let (is_named, has_lines) = (!self.all.notes.is_raw, calls.iter().any(|call| call.line > 0));
                let mapping = self.mapping(code);
                // pprof names the frames of a mapping that claims no functions.
                mapping.has_functions |= is_named && !calls.is_empty();
                mapping.has_filenames |= has_lines;
                mapping.has_line_numbers |= has_lines;
                mapping.has_inline_frames |= has_lines;
                (location.mapping_id, location.address) =
                    (mapping.id, address.wrapping_add(self.all.code[code].bias));
            }
            self.profile.location.push(location);
            self.locations[frame] = id;
        }
        self.locations[frame]
    }

    fn function(&mut self, call: &Call) -> u64 {
        let [system_name, filename] = [&call.symbol, &call.file].map(|text| self.string(text));
        self.functions.get(&[system_name, filename]).copied().unwrap_or_else(|| {
            let (id, name) = (self.profile.function.len() as u64 + 1, self.string(&call.name));
            self.profile.function.push(Function { id, name, system_name, filename });
            *self.functions.entry([system_name, filename]).or_insert(id)
        })
    }
}
