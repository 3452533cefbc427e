//! Reading a copy of a profile buffer. A program may have written over it, so nothing in it is trusted.

use super::notes::{Moment, Notes};
use super::room::Room;
use super::stacks::{Call, Code, Identity, Place, Stack, Stacks};
use crate::hosted::profile::buffer::{CODE_KIND, EXPORT_KIND, KIND_BITS, ONE_BLOCK, head, site};
use crate::support::resident::Resident;
use crate::unwind::Frame;
use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;
use std::vec::Vec;

/// Estimates for [`Room`]. The compressor takes some 400 KiB, and the allocator may have to map a chunk for that.
const LEAST_BYTES: usize = 2 << 20;
/// A frame has 8 bytes in the buffer. It may become a place, a location, and an entry in tables that grow by doubling.
const BYTES_PER_BYTE_OF_BUFFER: usize = 64;

/// Each record's kind and words. An item is empty where the rest is no record.
fn records(mut words: &[u64]) -> impl Iterator<Item = Option<(u64, &[u64])>> {
    core::iter::from_fn(move || {
        let first = *words.first()?;
        let split = words.split_at_checked((first >> KIND_BITS) as usize).filter(|it| !it.0.is_empty());
        words = split.map_or(&[], |(_, rest)| rest);
        Some(split.map(|(record, _)| (first % (1 << KIND_BITS), record)))
    })
}

fn text(words: &[u64], len: u64) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).take(len as usize).collect()
}

fn code_in(record: &[u64]) -> Option<Code> {
    let &[_, start, end, bias, offset, is_program, shape, id_len, path_len, ref texts @ ..] = record else {
        return None;
    };
    let (id, path) = texts.split_at_checked(id_len.div_ceil(8) as usize)?;
    let (build_id, path) = (text(id, id_len), OsString::from_vec(text(path, path_len)).into());
    let identity = Identity { path, shape: build_id.is_empty().then_some(shape), build_id };
    Some(Code {
        identity,
        addresses: start..end,
        bias,
        offset,
        is_program: is_program != 0,
        is_missing: false,
    })
}

/// The code that these `words` list, which begin with a record.
pub(super) fn code_among(words: &[u64]) -> impl Iterator<Item = Code> {
    records(words).flatten().filter(|&(kind, _)| kind == CODE_KIND).filter_map(|(_, record)| code_in(record))
}

/// A site's values. `peaks` is the number of the last peak.
fn values_in(counts: &[u64], moment: Moment, peaks: u64) -> [u64; 5] {
    let live = if moment == Moment::Peak && counts[site::PEAK] == peaks { site::AT_PEAK } else { site::LIVE };
    let blocks = |place: usize| counts[place].saturating_add(ONE_BLOCK / 2) / ONE_BLOCK;
    let pinned = if moment == Moment::Now { counts[site::PINNED] } else { 0 };
    [blocks(site::ALLOCATED), counts[site::ALLOCATED + 1], blocks(live), counts[live + 1], pinned]
}

impl Stacks {
    /// Those in a copy of the `buffer` of the `process`.
    pub(super) fn of_buffer(
        buffer: &[u64],
        moment: Moment,
        process: u32,
        room: &mut Room,
    ) -> io::Result<Self> {
        let need = size_of_val(buffer).saturating_mul(BYTES_PER_BYTE_OF_BUFFER).saturating_add(LEAST_BYTES);
        room.admits(need).then_some(()).ok_or(ErrorKind::OutOfMemory)?;
        let overwritten =
            || io::Error::new(ErrorKind::InvalidData, "the program wrote over the profile's memory");
        Self::read(buffer, moment, process).ok_or_else(overwritten)
    }

    fn read(buffer: &[u64], moment: Moment, process: u32) -> Option<Self> {
        let (head, rest) = buffer.split_at_checked(head::END)?;
        let parts = core::array::from_fn(|part| head[head::RESIDENT + part] as usize);
        let notes = Notes {
            is_peak: moment == Moment::Peak,
            is_raw: true,
            lost: head[head::LOST],
            process: Some(process.into()),
            started: Some(head[head::STARTED]),
            first_started: Some(head[head::FIRST_STARTED]),
            resident: (moment == Moment::Now).then(|| Resident::from_parts(parts)),
            ..Notes::default()
        };
        let time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64);
        let mut all = Stacks { interval: head[head::INTERVAL], time, notes, ..Stacks::default() };
        let (mut places, mut variances) = (HashMap::new(), Vec::new());
        for record in records(rest) {
            match record? {
                (CODE_KIND, record) => all.code.push(code_in(record)?),
                (EXPORT_KIND, &[_, frame, len, ref name @ ..]) => {
                    let place = all.place_of(frame, &mut places);
                    all.places[place].calls = [Call::of(&text(name, len))].into();
                }
                (site::KIND, record) => {
                    let (counts, frames) = record.split_at_checked(site::FRAMES)?;
                    let frames = frames.iter().map(|&frame| all.place_of(frame, &mut places)).collect();
                    all.stacks.push(Stack { values: values_in(counts, moment, head[head::PEAKS]), frames });
                    variances.push(f64::from_bits(counts[site::VARIANCE]));
                }
                _ => return None,
            }
        }
        all.correct_pins(&variances);
        Some(all)
    }

    /// `known` has the place of each frame so far.
    fn place_of(&mut self, frame: u64, known: &mut HashMap<u64, usize>) -> usize {
        *known.entry(frame).or_insert_with(|| {
            let code = Frame(frame).number().checked_sub(1).filter(|&code| code < self.code.len());
            self.places.push(Place { code, address: Frame(frame).address(), calls: Vec::new() });
            self.places.len() - 1
        })
    }

    /// Few samples tell of the pins, but their sum is known. What the estimates lack of it, or have too much, is shared
    /// out by how unsure each one is. None grows by more than its error allows: the rest is a site's that has no sample.
    fn correct_pins(&mut self, variances: &[f64]) {
        const MOST_ERRORS: f64 = 4.0;
        let Some(known) = self.notes.resident.map(|resident| resident.pinned_bytes as f64) else { return };
        let sum = |stacks: &[Stack]| stacks.iter().map(|stack| stack.values[4] as f64).sum::<f64>();
        let (estimated, all_variance) = (sum(&self.stacks), variances.iter().sum::<f64>());
        for (Stack { values: [.., pinned], .. }, variance) in
            self.stacks.iter_mut().zip(variances).filter(|it| *it.1 > 0.0)
        {
            let share = (known - estimated) * variance / all_variance;
            *pinned = (*pinned as f64 + share.min(MOST_ERRORS * variance.sqrt())) as u64;
        }
        // Blocks that were never written pin pages that are not resident.
        let estimated = sum(&self.stacks);
        for Stack { values: [.., pinned], .. } in self.stacks.iter_mut().filter(|_| estimated > known) {
            *pinned = (*pinned as f64 * known / estimated) as u64;
        }
    }
}
