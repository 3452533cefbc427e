//! A snapshot drawn for a terminal.

use super::listing::state_of;
use super::snapshot::Snapshot;
use crate::os;
use crate::support::block_info::Block;
use crate::support::count::count;
use crate::support::line::Line;
use crate::support::resident::Resident;
use core::fmt::{self, Formatter, Write};
use std::io::IsTerminal;

const MIN_WIDTH: usize = 20;
const MAX_WIDTH: usize = 500;
/// The free blocks that a summary names.
const LARGEST: usize = 5;

/// A mark, and the colour that only repeats what the mark says.
#[derive(Clone, Copy, PartialEq)]
struct Ink(char, &'static str);

const USED: Ink = Ink('#', "\x1b[33m");
const FREE: Ink = Ink('.', "\x1b[36m");
const BOTH: Ink = Ink('+', "\x1b[35m");
const NEITHER: Ink = Ink('_', "\x1b[2m");
/// For the parts of resident memory.
const PARTS: [Ink; Resident::PARTS] = [USED, USED, Ink('c', "\x1b[34m"), FREE, Ink('!', "\x1b[31m"), NEITHER];

/// A [`Snapshot`] as text: a strip of the whole heap, each block with a bar, and the totals. Blocks that
/// are too many to list are counted by size. For a `SnugAlloc`, the strip shows what its resident memory is spent on.
///
/// ```
/// let heap = snugalloc::StaticHeap::<1024>::new();
/// heap.c_malloc(300)?;
/// let picture = heap.snapshot()?.picture().width(40).to_string();
/// assert!(picture.contains("used") && picture.lines().all(|line| line.len() <= 40));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use = "a picture is drawn by displaying it"]
pub struct Picture<'snapshot> {
    snapshot: &'snapshot Snapshot,
    width: usize,
    color: bool,
    max_blocks: usize,
}

fn ink_of(is_free: bool) -> Ink {
    if is_free { FREE } else { USED }
}

#[inline(never)]
fn digits(number: usize) -> usize {
    number.checked_ilog10().unwrap_or(0) as usize + 1
}

/// `part` of `whole`, scaled to `scale` and rounded down.
#[inline(never)]
fn scaled(part: usize, whole: usize, scale: usize) -> usize {
    (part as u128 * scale as u128 / whole.max(1) as u128) as usize
}

impl Snapshot {
    /// A picture for a terminal: 80 columns and no colour, until it is told otherwise.
    pub fn picture(&self) -> Picture<'_> {
        Picture::new(self)
    }
}

impl<'snapshot> Picture<'snapshot> {
    fn new(snapshot: &'snapshot Snapshot) -> Self {
        Picture { snapshot, width: 80, color: false, max_blocks: 300 }
    }

    /// Fits standard output. The width is `COLUMNS`, or else the terminal's. There is colour only on a
    /// terminal, and not if `NO_COLOR` is set or `TERM` is `dumb`. Reading those variables allocates.
    pub fn for_stdout(self) -> Self {
        let variable = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
        let columns = variable("COLUMNS").and_then(|columns| columns.to_str()?.parse().ok());
        let terminal = std::io::stdout().is_terminal().then(os::terminal).flatten();
        let is_plain = variable("NO_COLOR").is_some() || variable("TERM").is_some_and(|name| name == "dumb");
        let width =
            [columns, terminal.map(|terminal| terminal.width)].into_iter().flatten().find(|&width| width > 0);
        self.width(width.unwrap_or(self.width))
            .color(terminal.is_some_and(|terminal| terminal.has_color) && !is_plain)
    }

    /// Sets the columns, from 20 to 500. A number is never cut to fit.
    pub fn width(self, columns: usize) -> Self {
        Picture { width: columns.clamp(MIN_WIDTH, MAX_WIDTH), ..self }
    }

    /// Turns ANSI colour on or off.
    pub fn color(self, color: bool) -> Self {
        Picture { color, ..self }
    }

    /// Sets how many blocks are still listed one by one. The default is 300.
    pub fn max_blocks(self, max_blocks: usize) -> Self {
        Picture { max_blocks, ..self }
    }

    #[inline(never)]
    fn paint(&self, out: &mut Formatter<'_>, ink: Ink, count: usize) -> fmt::Result {
        out.write_str(if self.color { ink.1 } else { "" })?;
        (0..count).try_for_each(|_| out.write_char(ink.0))?;
        out.write_str(if self.color { "\x1b[0m" } else { "" })
    }

    /// Ends a row of `taken` columns with a bar for `part` of `whole`.
    #[inline(never)]
    fn bar(
        &self,
        out: &mut Formatter<'_>,
        taken: usize,
        ink: Ink,
        (part, whole): (usize, usize),
    ) -> fmt::Result {
        if let Some(room @ 1..) = self.width.checked_sub(taken + 1) {
            out.write_char(' ')?;
            self.paint(out, ink, scaled(part, whole, room).max(1))?;
        }
        writeln!(out)
    }

    /// Writes a sentence, broken between words to fit.
    fn sentence(&self, out: &mut Formatter<'_>, text: fmt::Arguments<'_>) -> fmt::Result {
        let line = Line::<160>::of(text);
        let mut column = 0;
        for word in line.as_str().split(' ') {
            if column > 0 {
                column = if column + 1 + word.len() > self.width { 0 } else { column + 1 };
                out.write_char(if column == 0 { '\n' } else { ' ' })?;
            }
            out.write_str(word)?;
            column += word.len();
        }
        writeln!(out)
    }

    #[inline(never)]
    fn bracket(&self, out: &mut Formatter<'_>, inks: &[Ink]) -> fmt::Result {
        out.write_char('[')?;
        inks.chunk_by(Ink::eq).try_for_each(|run| self.paint(out, run[0], run.len()))?;
        writeln!(out, "]")
    }

    /// Each column has the mark of the part that fills most of it.
    fn resident_strip(&self, out: &mut Formatter<'_>, resident: Resident) -> fmt::Result {
        let (cells, total, mut inks) =
            (self.snapshot.resident_cells(), resident.total_bytes(), [NEITHER; MAX_WIDTH]);
        let columns = self.width - 2;
        for (column, ink) in inks.iter_mut().enumerate().take(columns) {
            let [first, end] = [column, column + 1].map(|border| scaled(border, columns, cells.len()));
            let bytes = |part: usize| {
                let cells = cells.iter().take(end.max(first + 1)).skip(first);
                cells.map(|cell| cell.parts.parts()[part]).fold(0, usize::saturating_add)
            };
            *ink = (0..Resident::PARTS).max_by_key(|&part| bytes(part)).map_or(NEITHER, |part| PARTS[part]);
        }
        self.sentence(out, format_args!("{total} bytes are resident:"))?;
        self.bracket(out, &inks[..columns])?;
        let figures = digits(total);
        for (((name, _), bytes), ink) in Resident::LEGEND.into_iter().zip(resident.parts()).zip(PARTS) {
            write!(out, "({}) {name:<8} {bytes:>figures$}", ink.0)?;
            if bytes == 0 { writeln!(out) } else { self.bar(out, figures + 13, ink, (bytes, total)) }?;
        }
        self.sentence(
            out,
            format_args!("Idle pages will go back. Pinned space is free, but shares pages with live blocks."),
        )
    }

    fn strip(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (total, mut cells) = (self.snapshot.stats().total_bytes, [NEITHER; MAX_WIDTH]);
        let cells = &mut cells[..self.width - 2];
        for block in self.snapshot.blocks().filter(|block| block.end() > block.offset) {
            let first = scaled(block.offset, total, cells.len());
            let end = cells.len() - scaled(total - block.end(), total, cells.len());
            let ink = ink_of(block.is_free);
            cells[first..end]
                .iter_mut()
                .for_each(|cell| *cell = if *cell == NEITHER || *cell == ink { ink } else { BOTH });
        }
        self.bracket(out, cells)?;
        self.sentence(out, format_args!("(#) in use, (.) available, (+) some of each, (_) overhead"))
    }

    fn list(&self, out: &mut Formatter<'_>, blocks: &mut dyn Iterator<Item = Block>) -> fmt::Result {
        let largest = self.snapshot.blocks().map(|block| block.size).max().unwrap_or(0);
        let (offsets, sizes) = (digits(self.snapshot.stats().total_bytes).max(6), digits(largest).max(4));
        writeln!(out, "{:>offsets$} {:>sizes$} state", "offset", "size")?;
        for block in blocks {
            write!(out, "{:>offsets$} {:>sizes$} {}", block.offset, block.size, state_of(block))?;
            self.bar(out, offsets + sizes + 6, ink_of(block.is_free), (block.size, largest))?;
        }
        Ok(())
    }

    fn summary(&self, out: &mut Formatter<'_>) -> fmt::Result {
        // The count and the bytes of the blocks whose size has each number of bits, used and then free.
        let mut bands = [[(0, 0); usize::BITS as usize + 1]; 2];
        let mut largest = [None::<Block>; LARGEST];
        for block in self.snapshot.blocks() {
            let band =
                &mut bands[usize::from(block.is_free)][(usize::BITS - block.size.leading_zeros()) as usize];
            *band = (band.0 + 1, band.1 + block.size);
            if let Some(place) =
                largest.iter().position(|other| block.is_free && other.is_none_or(|it| it.size < block.size))
            {
                largest[place..].rotate_right(1);
                largest[place] = Some(block);
            }
        }
        let most =
            |figure: fn(&(usize, usize)) -> usize| bands.as_flattened().iter().map(figure).max().unwrap_or(0);
        let (counts, bytes) = (digits(most(|band| band.0)).max(6), digits(most(|band| band.1)).max(5));
        for (is_free, bands) in [(false, &bands[0]), (true, &bands[1])] {
            self.sentence(out, format_args!("{} blocks by size:", if is_free { "free" } else { "used" }))?;
            writeln!(out, "{:>bytes$} {:>counts$} {:>bytes$}", "from", "blocks", "bytes")?;
            for (bits, &(count, sum)) in bands.iter().enumerate().filter(|(_, band)| band.0 > 0) {
                write!(
                    out,
                    "{:>bytes$} {count:>counts$} {sum:>bytes$}",
                    bits.checked_sub(1).map_or(0, |bits| 1_usize << bits)
                )?;
                self.bar(out, 2 * bytes + counts + 2, ink_of(is_free), (sum, most(|band| band.1)))?;
            }
            writeln!(out)?;
        }
        self.sentence(out, format_args!("largest free blocks:"))?;
        self.list(out, &mut largest.into_iter().flatten())
    }
}

impl fmt::Display for Picture<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let stats = self.snapshot.stats();
        stats.write_damage(out)?;
        self.sentence(out, format_args!("heap of {} bytes", stats.total_bytes))?;
        match stats.resident() {
            Some(resident) => self.resident_strip(out, resident)?,
            None => self.strip(out)?,
        }
        writeln!(out)?;
        if stats.used_blocks + stats.free_blocks <= self.max_blocks {
            self.list(out, &mut self.snapshot.blocks())?;
        } else {
            self.summary(out)?;
        }
        writeln!(out)?;
        let (largest, percent) = (stats.largest_free_block, stats.fragmentation_percent());
        let [used, free] = [stats.used_blocks, stats.free_blocks].map(|blocks| count(blocks, "block"));
        self.sentence(out, format_args!("used {} bytes in {used}", stats.used_bytes))?;
        self.sentence(out, format_args!("free {} bytes in {free}, largest {largest}", stats.free_bytes))?;
        self.sentence(out, format_args!("overhead {} bytes, fragmentation {percent}%", stats.overhead_bytes))
    }
}
