//! The bytes of some dumps, by their addresses on the device.

use crate::failure::Failure;
use object::{Endian, Endianness};
use std::fmt::Display;
use std::ops::Range;
use std::rc::Rc;

/// What the layout depends on in a processor.
#[derive(Clone, Copy)]
pub struct Machine {
    /// The bytes of an address: 4 or 8.
    pub word: u64,
    pub endian: Endianness,
}

impl Machine {
    /// The number that up to eight `bytes` hold.
    pub fn number(self, bytes: &[u8]) -> u64 {
        let push = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
        if self.endian.is_big_endian() {
            bytes.iter().fold(0, push)
        } else {
            bytes.iter().rev().fold(0, push)
        }
    }
}

/// A stretch of a file that was a stretch of memory.
pub struct Bank {
    pub address: u64,
    /// Its file's, for messages.
    pub name: String,
    pub file: Rc<dyn AsRef<[u8]>>,
    pub place: Range<usize>,
    /// Whether its address is the user's word or a guess, and not the file's own.
    pub is_raw: bool,
}

impl Bank {
    pub fn bytes(&self) -> &[u8] {
        &(*self.file).as_ref()[self.place.clone()]
    }

    pub fn end(&self) -> u64 {
        self.address.saturating_add(self.place.len() as u64)
    }
}

pub struct Memory {
    /// The files', for messages.
    pub name: String,
    pub machine: Machine,
    /// In address order. None is empty, and none overlaps another.
    pub banks: Vec<Bank>,
}

impl Memory {
    pub fn failure(&self, cause: impl Display) -> Failure {
        Failure::of(&self.name, cause)
    }

    /// The bytes from `address` to the end of its bank. There are none if no bank has it.
    pub fn bytes_from(&self, address: u64) -> &[u8] {
        let bank = self.banks[..self.banks.partition_point(|bank| bank.address <= address)].last();
        bank.and_then(|bank| bank.bytes().get(usize::try_from(address - bank.address).ok()?..))
            .unwrap_or_default()
    }

    /// The bytes of `range`, up to the first that is missing.
    pub fn bytes(&self, mut range: Range<u64>) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let bytes = self.bytes_from(range.start);
            let len = range.end.saturating_sub(range.start).min(bytes.len() as u64);
            range.start += len;
            (len > 0).then(|| &bytes[..len as usize])
        })
    }

    pub fn first_missing(&self, range: Range<u64>) -> Option<u64> {
        let end = range.start + self.bytes(range.clone()).map(|bytes| bytes.len() as u64).sum::<u64>();
        (end < range.end).then_some(end)
    }

    /// The address of the first byte in `range` that is not `fill`.
    pub fn first_other_than(&self, fill: u8, range: Range<u64>) -> Option<u64> {
        Some(range.start + self.bytes(range).flatten().position(|&byte| byte != fill)? as u64)
    }

    /// A field of `len` bytes: 1, 2, 4 or 8. It reads as zero if it is missing.
    pub fn field(&self, address: u64, len: u64) -> u64 {
        self.machine.number(self.bytes_from(address).get(..len as usize).unwrap_or_default())
    }

    /// A header, a footer or a link.
    pub fn u32(&self, address: u64) -> u64 {
        self.field(address, 4)
    }

    pub fn word(&self, address: u64) -> u64 {
        self.field(address, self.machine.word)
    }
}
