//! What ends a command, and text that is safe to show.

use std::fmt::{self, Display};
use std::io::{self, Write};

/// The exit status after any failure.
pub const STATUS: u8 = 2;

#[derive(Debug)]
pub enum Failure {
    /// A message that starts with its place.
    Input(String),
    /// Standard output could not be written.
    Output(io::Error),
}

impl Failure {
    /// `place` is a file's name, or the program's.
    pub fn of(place: impl Display, cause: impl Display) -> Self {
        Failure::Input(format!("{place}: {cause}"))
    }

    pub fn at(name: &str, line: impl Display, cause: impl Display) -> Self {
        Self::of(format_args!("{name}:{line}"), cause)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Failure::Output(error)
    }
}

impl Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Input(message) => out.write_str(message),
            Failure::Output(error) => write!(out, "snug: cannot write the output: {error}"),
        }
    }
}

/// Writes one line to standard error, if it can.
pub fn tell(message: impl Display) {
    _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// `text` with everything that would steer a terminal, or reorder a line, written as an escape.
pub fn printable(text: &str) -> String {
    let steers = |letter: char| {
        letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|letter| if steers(letter) { letter.escape_default().to_string() } else { letter.to_string() })
        .collect()
}

/// The start of `text`, to quote in a message.
pub fn excerpt(text: &str) -> String {
    let end = text.char_indices().nth(40).map_or(text.len(), |(end, _)| end);
    format!("`{}{}`", &text[..end], if end < text.len() { "..." } else { "" })
}
