//! The keys that steer an animation. They come from the terminal, even if standard input is the trace.

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal;
use std::io;
use std::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum Key {
    Pause,
    Quit,
    Interrupt,
    /// No key, but a new size of the window.
    Redraw,
}

/// The terminal hands over each key at once, and shows none, until this is dropped.
pub struct Keyboard {
    is_there: bool,
}

impl Keyboard {
    pub fn take() -> Self {
        Keyboard { is_there: terminal::enable_raw_mode().is_ok() }
    }

    pub fn is_there(&self) -> bool {
        self.is_there
    }

    /// Waits for a key, until the `end` if there is one.
    pub fn next(&self, end: Option<Instant>) -> io::Result<Option<Key>> {
        loop {
            match end.map(|end| end.saturating_duration_since(Instant::now())) {
                left if !self.is_there => {
                    left.into_iter().for_each(std::thread::sleep);
                    return Ok(None);
                }
                Some(left) if !event::poll(left)? => return Ok(None),
                _ => {}
            }
            return Ok(Some(match event::read()? {
                Event::Resize(..) => Key::Redraw,
                Event::Key(key) if key.is_press() => match key.code {
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => Key::Interrupt,
                    KeyCode::Char('q' | 'Q') | KeyCode::Esc => Key::Quit,
                    KeyCode::Char(' ') => Key::Pause,
                    _ => continue,
                },
                _ => continue,
            }));
        }
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        _ = terminal::disable_raw_mode();
    }
}
