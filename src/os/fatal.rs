//! Lines on standard error, without allocating or unwinding.

use super::system;
use crate::support::line::Line;
use crate::support::misuse::Misuse;
use core::fmt;

pub(crate) fn report(text: fmt::Arguments<'_>) {
    let line = Line::<512>::of(format_args!("{text}\n"));
    super::thread::unnoticed(|| system::write_error(line.as_str().as_bytes()));
}

impl Misuse {
    /// Prints the line, and aborts.
    #[cold]
    #[inline(never)]
    pub(crate) extern "C" fn abort(&self) -> ! {
        report(format_args!("{self}"));
        std::process::abort()
    }
}
