//! The text of one line of a trace. `docs/formats.md` describes it.
//!
//! The digits are made here, because `core::fmt` would take most of a recorded call's time.

pub(super) const HEADER: &str = "# snugalloc trace 1\n";
pub(super) const MOST_CALLERS: usize = 16;

const HEX_DIGITS: usize = 2 * size_of::<usize>();
/// Room for three numbers of any size, and a mark.
pub(super) const PLAIN: usize = 32 + 4 * HEX_DIGITS;
pub(super) const WITH_CALLERS: usize = PLAIN + MOST_CALLERS * (1 + HEX_DIGITS);

/// A call, and what came of it. No other crate can name it.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    Allocated { block: usize, size: usize, align: usize },
    Resized { block: usize, size: usize, new: usize },
    Freed { block: usize },
    Failed { size: usize, align: usize },
}

/// ASCII, in the first `len` of its bytes.
pub(super) struct Text<'room> {
    bytes: &'room mut [u8],
    len: usize,
}

/// CRC-16/IBM-3740 of all but the spaces.
fn checksum(bytes: &[u8]) -> u16 {
    bytes.iter().filter(|&&byte| byte != b' ').fold(0xffff, |sum: u16, &byte| {
        let top = sum >> 8 ^ u16::from(byte);
        let top = top ^ top >> 4;
        sum << 8 ^ top << 12 ^ top << 5 ^ top
    })
}

impl Event {
    /// Its line, written in `room`. With a `number`, that ends in a mark, which has the `callers`.
    #[inline(never)]
    pub(super) fn line<'room>(
        self,
        room: &'room mut [u8],
        number: Option<u32>,
        callers: &[usize],
    ) -> &'room str {
        let mut line = Text::after(room, 0);
        match self {
            Event::Allocated { block, size, align } => {
                line.hex("a 0x", block).decimal(" ", size).decimal(" ", align)
            }
            Event::Resized { block, size, new } if new == block => line.hex("r 0x", block).decimal(" ", size),
            Event::Resized { block, size, new } => line.hex("r 0x", block).decimal(" ", size).hex(" 0x", new),
            Event::Freed { block } => line.hex("f 0x", block),
            Event::Failed { size, align } => line.decimal("# failed ", size).decimal(" ", align),
        };
        if let Some(number) = number {
            line.decimal(" #", number as usize);
            for (depth, &caller) in callers.iter().enumerate() {
                line.hex(if depth == 0 { "@" } else { "," }, caller);
            }
            line.end_with_checksum();
        } else {
            line.digits::<16>("\n", 0, 0);
        }
        // SAFETY: `len` grows only with the bytes that are written, and those are whole strings and digits.
        unsafe { core::str::from_utf8_unchecked(line.bytes.get_unchecked(..line.len)) }
    }
}

impl<'room> Text<'room> {
    /// One that goes on from the first `len` bytes of `room`, which are ASCII.
    pub(super) fn after(room: &'room mut [u8], len: usize) -> Self {
        Text { bytes: room, len }
    }

    /// Adds the checksum and the newline, and gives the length.
    pub(super) fn end_with_checksum(&mut self) -> usize {
        let sum = checksum(self.bytes.get(..self.len).unwrap_or_default());
        self.digits::<16>("~", sum.into(), 4).digits::<16>("\n", 0, 0).len
    }

    /// Adds `front` and the last `count` digits of `number`, if they fit.
    #[inline(never)]
    fn digits<const BASE: usize>(&mut self, front: &str, mut number: usize, count: usize) -> &mut Self {
        let end = self.len + front.len() + count;
        if let Some((start, digits)) =
            self.bytes.get_mut(self.len..end).and_then(|it| it.split_at_mut_checked(front.len()))
        {
            start.copy_from_slice(front.as_bytes());
            for digit in digits.iter_mut().rev() {
                (*digit, number) = (b"0123456789abcdef"[number % BASE], number / BASE);
            }
            self.len = end;
        }
        self
    }

    fn hex(&mut self, front: &str, number: usize) -> &mut Self {
        self.digits::<16>(front, number, (number | 1).ilog2() as usize / 4 + 1)
    }

    #[inline(never)]
    fn decimal(&mut self, front: &str, number: usize) -> &mut Self {
        self.digits::<10>(front, number, (number | 1).ilog10() as usize + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::format;

    #[test]
    fn the_checksum_is_the_standard_one() {
        assert_eq!(checksum(b"1234 56789"), 0x29b1);
    }

    #[test]
    fn the_longest_lines_are_whole() {
        let (most, callers) = (usize::MAX, [usize::MAX; MOST_CALLERS]);
        for (event, text) in [
            (Event::Allocated { block: most, size: most, align: most }, format!("a {most:#x} {most} {most}")),
            (
                Event::Resized { block: most, size: most, new: most - 1 },
                format!("r {most:#x} {most} {:#x}", most - 1),
            ),
            (Event::Failed { size: most, align: most }, format!("# failed {most} {most}")),
            (Event::Freed { block: 0 }, "f 0x0".into()),
        ] {
            let marked = |text: &str| format!("{text}~{:04x}\n", checksum(text.as_bytes()));
            let (numbered, stack) =
                (format!("{text} #{}", u32::MAX), callers.map(|it| format!("{it:x}")).join(","));
            assert_eq!(event.line(&mut [0; PLAIN], None, &[]), text + "\n");
            assert_eq!(event.line(&mut [0; PLAIN], Some(u32::MAX), &[]), marked(&numbered));
            assert_eq!(
                event.line(&mut [0; WITH_CALLERS], Some(u32::MAX), &callers),
                marked(&format!("{numbered}@{stack}"))
            );
        }
    }
}
