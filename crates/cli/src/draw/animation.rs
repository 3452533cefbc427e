//! A replay drawn frame by frame in the terminal.

use super::keyboard::{Key, Keyboard};
use crate::failure::Failure;
use crate::replay::Replay;
use crossterm::style::{Color, Stylize};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, queue};
use snugalloc::inspect::count;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const LENGTH: Duration = Duration::from_secs(10);
const SLOWEST_FRAME: Duration = Duration::from_millis(300);
/// The rows that are not the map's, with one for the cursor.
const OTHER_ROWS: usize = 7;
const MAP_ROWS: usize = 16;
/// A block is no smaller, so a finer map would show no more.
const LEAST_CELL: usize = 8;
const SIGNS: [(u8, Color); 4] =
    [(b'_', Color::DarkGrey), (b'#', Color::DarkYellow), (b'.', Color::DarkCyan), (b'+', Color::DarkMagenta)];

/// The columns and the rows.
fn screen(is_terminal: bool) -> (usize, usize) {
    let size = is_terminal
        .then(terminal::size)
        .and_then(Result::ok)
        .filter(|&(columns, rows)| columns * rows.min(1) > 0);
    size.map_or((80, 24), |(columns, rows)| (columns.into(), rows.into()))
}

/// For each of up to `most` stretches of the heap, which of the `SIGNS` it gets.
fn cells(replay: &Replay<'_>, most: usize) -> Vec<usize> {
    let bytes = replay.len.div_ceil(most).max(LEAST_CELL);
    let mut cells = vec![0; replay.len.div_ceil(bytes)];
    for block in replay.heap().blocks() {
        // With its header left out, a block that fills whole cells does not touch its neighbour's.
        let start = block.offset + block.header_size;
        let touched = cells.iter_mut().take((start + block.size).div_ceil(bytes)).skip(start / bytes);
        touched.for_each(|cell| *cell |= if block.is_free { 2 } else { 1 });
    }
    cells
}

fn frame(replay: &Replay<'_>, (columns, rows): (usize, usize), has_colour: bool, keys: &str) -> Vec<String> {
    let fit = |line: String| line.chars().take(columns).collect::<String>();
    let (stats, operations) = (replay.heap().stats(), &replay.trace.operations);
    let last = replay.done().checked_sub(1).map(|last| operations[last]);
    let mut lines = vec![
        fit(last.map_or(String::new(), |last| format!("line {}: {}", last.line, last.describe()))),
        fit(format!(
            "heap of {} bytes, after {} of {}",
            replay.len,
            replay.done(),
            count(operations.len(), "operation")
        )),
    ];
    let paint = |run: &[usize]| {
        let (sign, colour) = SIGNS[run[0]];
        let text = char::from(sign).to_string().repeat(run.len());
        if has_colour { text.with(colour).to_string() } else { text }
    };
    let cells = cells(replay, columns * rows.saturating_sub(OTHER_ROWS).clamp(1, MAP_ROWS));
    lines.extend(cells.chunks(columns).map(|row| row.chunk_by(usize::eq).map(paint).collect()));
    let (free, holes, largest) = (stats.free_bytes, stats.free_blocks, stats.largest_free_block);
    let footer = [
        "(#) in use, (.) available, (+) some of each, (_) overhead".into(),
        format!("used {} bytes in {}", stats.used_bytes, count(stats.used_blocks, "block")),
        format!("free {free} bytes in {}, largest {largest}", count(holes, "block")),
        keys.into(),
    ];
    lines.extend(footer.map(fit));
    lines.truncate(rows.saturating_sub(1));
    lines
}

/// Each line is written over the last frame's, which does not flicker as clearing would.
fn redraw(replay: &Replay<'_>, keys: &str, out: &mut impl Write) -> io::Result<()> {
    let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    queue!(out, cursor::MoveTo(0, 0))?;
    for line in frame(replay, screen(true), has_colour, keys) {
        write!(out, "{}{line}\r\n", Clear(ClearType::UntilNewLine))?;
    }
    queue!(out, Clear(ClearType::FromCursorDown))?;
    out.flush()
}

/// Shows the frame for `time`, or while it is paused, and gives any key that ends the animation.
fn linger(
    replay: &Replay<'_>,
    keyboard: &Keyboard,
    time: Duration,
    out: &mut impl Write,
) -> io::Result<Option<Key>> {
    let (end, mut is_paused) = (Instant::now() + time, false);
    loop {
        let keys = if is_paused { "Paused. Space goes on, q quits." } else { "Space pauses, q quits." };
        redraw(replay, if keyboard.is_there() { keys } else { "" }, out)?;
        match keyboard.next((!is_paused).then_some(end))? {
            Some(Key::Pause) => is_paused = !is_paused,
            Some(Key::Redraw) => {}
            other => return Ok(other),
        }
    }
}

/// Tells whether the user interrupted it. In a pipe, a few frames follow one another with no pause and no control codes.
pub fn play(mut replay: Replay<'_>, out: &mut impl Write) -> Result<bool, Failure> {
    let is_terminal =
        io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
    let (keyboard, count) = (is_terminal.then(Keyboard::take), replay.trace.operations.len());
    let frames = count.min(if is_terminal { 200 } else { 20 });
    for number in 1..=frames {
        let is_going = replay.advance(count * number / frames - replay.done());
        let key = match &keyboard {
            Some(keyboard) => linger(&replay, keyboard, (LENGTH / frames as u32).min(SLOWEST_FRAME), out)?,
            None => {
                writeln!(out, "{}", frame(&replay, screen(false), false, "").join("\n")).map(|()| None)?
            }
        };
        if key.is_some() || !is_going {
            return Ok(key == Some(Key::Interrupt));
        }
    }
    Ok(false)
}
