//! Word of long work, on standard error.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// It says nothing in its first second. On a terminal it keeps to one line, which it clears on drop.
pub struct Progress {
    next: Instant,
    /// The length of the line on the terminal.
    shown: usize,
}

impl Progress {
    pub fn new() -> Self {
        Progress { next: Instant::now() + Duration::from_secs(1), shown: 0 }
    }

    /// It reads the clock, so a tight loop calls it only now and then.
    pub fn say(&mut self, text: fmt::Arguments<'_>) {
        if Instant::now() < self.next {
            return;
        }
        let (text, is_terminal) = (format!("snug: {text}"), io::stderr().is_terminal());
        if is_terminal {
            _ = write!(io::stderr(), "\r{text:0$}", self.shown);
            self.shown = self.shown.max(text.len());
        } else {
            _ = writeln!(io::stderr(), "{text}");
        }
        self.next = Instant::now() + Duration::from_millis(if is_terminal { 200 } else { 3000 });
    }

    pub fn clear(&mut self) {
        if self.shown > 0 {
            _ = write!(io::stderr(), "\r{:1$}\r", "", std::mem::take(&mut self.shown));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
