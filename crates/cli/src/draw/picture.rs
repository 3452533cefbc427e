//! A heap at one moment, in the terminal.

use crate::failure::Failure;
use snugalloc::inspect::Snapshot;
use std::io::Write;

/// With `all`, every block is listed, however many there are.
pub fn draw(snapshot: &Snapshot, all: bool, out: &mut impl Write) -> Result<(), Failure> {
    let picture = snapshot.picture().for_stdout();
    write!(out, "{}", if all { picture.max_blocks(usize::MAX) } else { picture })?;
    Ok(out.flush()?)
}
