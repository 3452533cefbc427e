//! A call as a few bytes, and some such bytes as a line of text. `docs/formats.md` describes both.

use super::trace_line::{Event, MOST_CALLERS, Text};
use core::fmt;
use core::ops::Deref;

/// The most bytes of one number, at seven bits each.
pub(super) const NUMBER: usize = usize::BITS.div_ceil(7) as usize;
/// The most bytes of a stack; and of a record, which has a length, five numbers and a stack.
const MOST_STACK: usize = MOST_CALLERS * NUMBER;
pub(super) const MOST_RECORD: usize = 1 + 5 * NUMBER + MOST_STACK;
/// A line has a kind, two numbers, and at least one record.
const MOST_PAYLOAD: usize = 1 + 2 * NUMBER + MOST_RECORD;
const _: () = assert!(MOST_RECORD <= u8::MAX as usize);

const PREFIX: &str = "#snugring1:";
const MOST_LINE: usize = PREFIX.len() + MOST_PAYLOAD.div_ceil(3) * 4 + "~0000\n".len();

/// Up to `N` bytes. What does not fit is dropped, which the sizes above rule out.
pub(super) struct Bytes<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

pub(super) type Stack = Bytes<MOST_STACK>;
pub(super) type Payload = Bytes<MOST_PAYLOAD>;

/// Gives `put` the bytes of `number`: seven bits each, low bits first, and the top bit set in all but the last.
#[inline(always)]
pub(super) fn spell(mut number: usize, mut put: impl FnMut(u8)) {
    while number > 0x7f {
        put(number as u8 | 0x80);
        number >>= 7;
    }
    put(number as u8);
}

impl<const N: usize> Bytes<N> {
    pub(super) fn of(numbers: &[usize]) -> Self {
        let mut bytes = Bytes { bytes: [0; N], len: 0 };
        numbers.iter().for_each(|&number| bytes.push(number));
        bytes
    }

    fn push(&mut self, number: usize) {
        spell(number, |byte| {
            if let Some(place) = self.bytes.get_mut(self.len) {
                (*place, self.len) = (byte, self.len + 1);
            }
        });
    }

    pub(super) fn extend(&mut self, bytes: &[u8]) {
        if let Some(room) = self.bytes.get_mut(self.len..self.len + bytes.len()) {
            room.copy_from_slice(bytes);
            self.len += bytes.len();
        }
    }

    pub(super) fn has_room_for(&self, len: usize) -> bool {
        self.len + len <= N
    }
}

impl<const N: usize> Deref for Bytes<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }
}

impl Stack {
    /// Each address is given by the bits in which it differs from the one before, which are few.
    pub(super) fn of_callers(callers: &[usize]) -> Self {
        let (mut stack, mut before) = (Self::of(&[]), 0);
        callers.iter().for_each(|&caller| stack.push(caller ^ core::mem::replace(&mut before, caller)));
        stack
    }
}

/// The numbers of a record, and how many they are. There is room for one more. Addresses are given by the bits in which they
/// differ from `base`.
#[inline(always)]
pub(super) fn numbers_of(event: Event, base: usize) -> ([usize; 5], usize) {
    let kind = |kind: usize, align: usize| kind | (align.trailing_zeros().min(31) as usize) << 2;
    match event {
        Event::Allocated { block, size, align } => ([kind(0, align), block ^ base, size, 0, 0], 3),
        Event::Resized { block, size, new } => ([1, block ^ base, size, new ^ block, 0], 4),
        Event::Freed { block } => ([2, block ^ base, 0, 0, 0], 2),
        Event::Failed { size, align } => ([kind(3, align), size, 0, 0, 0], 2),
    }
}

/// A payload in base 64, between a prefix and a checksum.
pub(super) struct Line(Bytes<MOST_LINE>);

impl Line {
    pub(super) fn of(payload: &[u8]) -> Self {
        const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let mut line = Bytes::of(&[]);
        line.extend(PREFIX.as_bytes());
        for group in payload.chunks(3) {
            let bits = group
                .iter()
                .zip([16, 8, 0])
                .fold(0, |bits, (&byte, shift)| bits | usize::from(byte) << shift);
            line.extend(&[18, 12, 6, 0].map(|shift| DIGITS[bits >> shift & 63])[..group.len().min(3) + 1]);
        }
        line.len = Text::after(&mut line.bytes, line.len).end_with_checksum();
        Line(line)
    }
}

impl Deref for Line {
    type Target = str;

    fn deref(&self) -> &str {
        // SAFETY: the prefix, the digits and the ending are all ASCII.
        unsafe { core::str::from_utf8_unchecked(&self.0) }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self)
    }
}
