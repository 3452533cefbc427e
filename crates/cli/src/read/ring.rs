//! The records of a `Ring`, from the lines that it was drained into or from a dump of RAM. `docs/formats.md` describes both.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use crc::{CRC_16_IBM_3740, Crc};
use std::collections::HashMap;
use std::ops::Range;

const VERSION: u64 = 1;
const PREFIX: &str = "#snugring";
const MAGIC: &[u8] = b"snugring";
/// The bytes of a ring's fields, and of what an entry of its table has before its stack.
const FIELDS: usize = 132;
const ENTRY_FRONT: usize = 3;
/// Where some of those fields are.
const CAPACITY: usize = 12;
const TABLE: usize = 16;
const BASE: usize = 24;
const KEPT: usize = 32;
const RECORDED: usize = 56;
/// Only so many are read from one dump, since each may claim all of it.
const MOST_RINGS: usize = 64;

pub static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);

#[derive(Clone, Copy)]
pub enum Call {
    Allocate { block: u64, size: u64, align: u64 },
    Resize { block: u64, size: u64, new: u64 },
    Free { block: u64 },
    Failed { size: u64, align: u64 },
}

pub struct Record {
    /// Counts the run's calls from 1.
    pub number: u32,
    pub call: Call,
    /// Return addresses, the innermost first. There are none if their line was lost.
    pub callers: Vec<u64>,
}

/// Takes one number off the front of `bytes`.
fn number(bytes: &mut &[u8]) -> Option<u64> {
    let digits = bytes.split_off(..bytes.iter().take(10).position(|&byte| byte < 0x80)? + 1)?;
    Some(digits.iter().rev().fold(0, |number, &byte| number << 7 | u64::from(byte & 0x7f)))
}

fn callers(mut bytes: &[u8]) -> Vec<u64> {
    let differences = std::iter::from_fn(|| number(&mut bytes));
    differences.scan(0, |caller, bits| Some(*caller ^ bits).inspect(|&next| *caller = next)).collect()
}

/// The stacks that are known, by their places in the ring's table.
#[derive(Default)]
pub struct Decoder {
    stacks: HashMap<u64, Vec<u64>>,
    latest_line: String,
}

impl Decoder {
    /// Takes the record with this `count` off the front of `bytes`.
    fn record(&self, bytes: &mut &[u8], count: u32, base: u64) -> Option<Record> {
        let fields = &mut bytes.split_off(..usize::from(*bytes.first()?))?.get(1..)?;
        let mut next = || number(fields);
        let kind = next().filter(|&kind| kind < 0x80)?;
        let align = 1 << (kind >> 2);
        let call = match kind & 3 {
            0 => Call::Allocate { block: next()? ^ base, size: next()?, align },
            1 => {
                let block = next()? ^ base;
                Call::Resize { block, size: next()?, new: next()? ^ block }
            }
            2 => Call::Free { block: next()? ^ base },
            _ => Call::Failed { size: next()?, align },
        };
        let callers = match next() {
            Some(link @ 1..) => self.stacks.get(&(link - 1)).cloned().unwrap_or_default(),
            _ => callers(fields),
        };
        Some(Record { number: count, call, callers })
    }

    /// Takes those that come after `before` others off the front of `bytes`, up to the first that is damaged.
    fn records(&self, bytes: &mut &[u8], before: u32, base: u64) -> Vec<Record> {
        let next = |count: u32| {
            let mut rest = *bytes;
            self.record(&mut rest, before.wrapping_add(count), base).inspect(|_| *bytes = rest)
        };
        (1..).map_while(next).collect()
    }

    /// The records of a ring's `line`: none for a stack, or for a line that came twice.
    pub fn line(&mut self, line: &str) -> Result<Vec<Record>, Unread> {
        let (text, checksum) = line.rsplit_once('~').ok_or(Unread::Damaged)?;
        let is_whole = u16::from_str_radix(checksum, 16) == Ok(CRC.checksum(text.as_bytes()));
        let (version, payload) =
            text[PREFIX.len()..].split_once(':').filter(|_| is_whole).ok_or(Unread::Damaged)?;
        expect_version(version.parse().map_err(|_| Unread::Damaged)?)?;
        if std::mem::replace(&mut self.latest_line, line.into()) == line {
            return Ok(Vec::new());
        }
        let payload = BASE64_STANDARD_NO_PAD.decode(payload).map_err(|_| Unread::Damaged)?;
        let bytes = &mut &payload[..];
        match (number(bytes), number(bytes)) {
            (Some(0), Some(before)) => number(bytes)
                .map(|base| self.records(bytes, before as u32, base))
                .filter(|_| bytes.is_empty()),
            (Some(1), Some(place)) => {
                // The table starts anew after a reset.
                if place == 0 {
                    self.stacks.clear();
                }
                self.stacks.insert(place, callers(bytes));
                Some(Vec::new())
            }
            _ => None,
        }
        .ok_or(Unread::Damaged)
    }
}

/// Why a line or a ring gives no records.
#[derive(Debug, PartialEq)]
pub enum Unread {
    Damaged,
    /// The dump ends within it.
    Short,
    Version(u64),
}

impl std::fmt::Display for Unread {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Unread::Damaged => write!(out, "the ring is damaged"),
            Unread::Short => write!(out, "the dump is short: it ends within the ring"),
            Unread::Version(it) => {
                write!(out, "ring version {it} is newer than this snug, which reads version {VERSION}")
            }
        }
    }
}

fn expect_version(version: u64) -> Result<(), Unread> {
    if version == VERSION { Ok(()) } else { Err(Unread::Version(version)) }
}

/// Where the first of a ring's lines is in `text`, whole or not.
pub fn line_in(text: &str) -> Option<Range<usize>> {
    let start = text.find(PREFIX)?;
    let rest = &text[start + PREFIX.len()..];
    let after = rest.trim_start_matches(|it: char| it.is_ascii_alphanumeric() || ":+/".contains(it));
    let checksum = after
        .strip_prefix('~')
        .map_or(0, |it| 1 + it.bytes().take(4).take_while(u8::is_ascii_hexdigit).count());
    Some(start..text.len() - after.len() + checksum)
}

/// Each ring in a `dump`, from its first field on, and whether its numbers have the high byte first.
fn rings(dump: &[u8]) -> impl Iterator<Item = (&[u8], bool)> {
    memchr::memmem::find_iter(dump, MAGIC).filter_map(|place| {
        // A version follows, which tells a ring from the same letters in a program's constants or in a line.
        match *dump[place + MAGIC.len()..].first_chunk()? {
            [1..=31, 0, 0, 0] => Some((&dump[place..], false)),
            [0, 0, 0, 1..=31] => Some((&dump[place..], true)),
            _ => None,
        }
    })
}

pub fn is_in(dump: &[u8]) -> bool {
    rings(dump).next().is_some()
}

/// The field of four bytes at `place` in a `ring`, or zero if the dump ends before.
fn field(ring: &[u8], is_big_endian: bool, place: usize) -> u32 {
    let bytes = ring.get(place..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
    if is_big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
}

/// The bytes that the rings in a `dump` take.
pub fn bytes_in(dump: &[u8]) -> u64 {
    rings(dump)
        .map(|(ring, is_big_endian)| FIELDS as u64 + u64::from(field(ring, is_big_endian, CAPACITY)))
        .sum()
}

/// Adds its `records`, up to any damage.
fn read_ring(ring: &[u8], is_big_endian: bool, records: &mut Vec<Record>) -> Result<(), Unread> {
    let (fields, rest) = ring.split_first_chunk::<FIELDS>().ok_or(Unread::Short)?;
    let field = |place: usize| field(ring, is_big_endian, place) as usize;
    expect_version(field(MAGIC.len()) as u64)?;
    let [table_room, table_len, start, len, before] = [TABLE, TABLE + 4, KEPT, KEPT + 4, KEPT + 8].map(field);
    let base = u64::from_le_bytes(std::array::from_fn(|byte| fields[BASE + byte]));
    let bytes = rest.get(..field(CAPACITY)).ok_or(Unread::Short)?;
    let (table, circle) = bytes.split_at_checked(table_room).ok_or(Unread::Damaged)?;
    let (mut decoder, mut place) = (Decoder::default(), 0);
    while place < table_len {
        let stack = table.get(place + ENTRY_FRONT - 1..).and_then(|it| it.get(1..=usize::from(*it.first()?)));
        let stack = stack.ok_or(Unread::Damaged)?;
        decoder.stacks.insert(place as u64, callers(stack));
        place += ENTRY_FRONT + stack.len();
    }
    let (back, front) = circle.split_at_checked(start).ok_or(Unread::Damaged)?;
    let unrolled: Vec<u8> = front.iter().chain(back).take(len).copied().collect();
    let bytes = &mut &unrolled[..];
    *records = decoder.records(bytes, before as u32, base);
    let is_whole =
        bytes.is_empty() && records.last().is_none_or(|last| last.number as usize == field(RECORDED));
    if is_whole { Ok(()) } else { Err(Unread::Damaged) }
}

/// The records of each ring in a `dump`, and why they may not be all.
pub fn all_in(dump: &[u8]) -> impl Iterator<Item = (Vec<Record>, Result<(), Unread>)> {
    rings(dump).take(MOST_RINGS).map(|(ring, is_big_endian)| {
        let mut records = Vec::new();
        let outcome = read_ring(ring, is_big_endian, &mut records);
        (records, outcome)
    })
}
