//! Formatting a short text on the stack.

use core::fmt::{self, Write};

/// Up to `N` bytes of text. Pieces that do not fit are dropped.
pub(crate) struct Line<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Line<N> {
    pub(crate) fn of(text: fmt::Arguments<'_>) -> Self {
        let mut line = Line { bytes: [0; N], len: 0 };
        _ = line.write_fmt(text);
        line
    }

    pub(crate) fn as_str(&self) -> &str {
        // SAFETY: the first `len` bytes are whole strings, one after another.
        unsafe { core::str::from_utf8_unchecked(self.bytes.get_unchecked(..self.len)) }
    }
}

impl<const N: usize> Write for Line<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if let Some(room) = self.bytes.get_mut(self.len..self.len + text.len()) {
            room.copy_from_slice(text.as_bytes());
            self.len += text.len();
        }
        Ok(())
    }
}
