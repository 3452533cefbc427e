//! A replay drawn frame by frame in the terminal.

use crate::failure::Failure;
use crate::replay::Replay;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;
use terminal_size::{Height, Width, terminal_size};

const LENGTH: Duration = Duration::from_secs(10);
const SLOWEST_FRAME: Duration = Duration::from_millis(300);
/// The lines of a frame that are not blocks.
const FRAME_LINES: usize = 11;

/// In a pipe, a few frames follow one another with no pause and no control codes.
pub fn play(mut replay: Replay<'_>, out: &mut impl Write) -> Result<(), Failure> {
    let (is_terminal, count) = (io::stdout().is_terminal(), replay.trace.operations.len());
    let frames = count.min(if is_terminal { 200 } else { 20 });
    for frame in 1..=frames {
        let is_going = replay.advance(count * frame / frames - replay.done());
        let (Width(columns), Height(rows)) = terminal_size().unwrap_or((Width(80), Height(24)));
        let snapshot = replay.heap().snapshot().map_err(|error| Failure::of("snug", error))?;
        let last = replay.done().checked_sub(1).map(|last| replay.trace.operations[last]);
        let mut title = last.map_or(String::new(), |last| format!("line {}: {}", last.line, last.describe()));
        title.truncate(columns.into());
        let picture =
            snapshot.picture().for_stdout().max_blocks(usize::from(rows).saturating_sub(FRAME_LINES));
        let text = format!("{title}\n{picture}");
        if is_terminal {
            // Each line is written over the last frame's, which does not flicker as clearing would.
            let lines = text.lines().take(usize::from(rows).saturating_sub(1));
            let text: String = lines.flat_map(|line| ["\x1b[K", line, "\n"]).collect();
            write!(out, "{}\x1b[H{text}\x1b[J", if frame == 1 { "\x1b[2J" } else { "" })?;
            out.flush()?;
            std::thread::sleep((LENGTH / frames as u32).min(SLOWEST_FRAME));
        } else {
            writeln!(out, "{text}")?;
        }
        if !is_going {
            break;
        }
    }
    Ok(())
}
