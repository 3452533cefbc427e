//! Ending the program with one line, without allocating or unwinding.

use super::system;
use crate::heap::misuse::Misuse;
use core::fmt::{self, Write};

struct Line {
    bytes: [u8; 192],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self.bytes.get_mut(self.len..self.len + text.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.len += text.len();
        Ok(())
    }
}

impl Misuse {
    /// Prints the line to standard error, and aborts.
    #[cold]
    #[inline(never)]
    pub(crate) extern "C" fn abort(&self) -> ! {
        let mut line = Line { bytes: [0; 192], len: 0 };
        // A line that is too long is cut short.
        _ = writeln!(line, "{self}");
        system::write_error(&line.bytes[..line.len]);
        std::process::abort()
    }
}
