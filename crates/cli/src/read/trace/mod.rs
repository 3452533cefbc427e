//! Reading a trace into operations that are known to be valid.

mod syntax;

pub use syntax::Slot;

use super::input::{Input, MAX_BANNER};
use crate::failure::{Failure, excerpt, tell};
use crate::progress::Progress;
use std::collections::HashMap;
use std::path::Path;
use syntax::{MAX_ALIGN, MAX_SIZE, Mistake, Statement};

const VERSION: u64 = 1;
const MAX_OPERATIONS: usize = 100_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Allocate,
    Resize,
    Free,
    /// A request that failed when the trace was recorded. It changes nothing.
    Failed,
}

/// One line. The slot, size and alignment are the block's afterwards, or at its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Operation {
    pub kind: Kind,
    align_bits: u8,
    is_hex: bool,
    pub line: u32,
    /// Which of the blocks that are live at once this is: below the trace's `most_blocks`.
    pub block: u32,
    size: u32,
    slot: u64,
}

impl Operation {
    pub fn size(self) -> usize {
        self.size as usize
    }

    pub fn align(self) -> usize {
        1 << self.align_bits
    }

    pub fn slot(self) -> Slot {
        Slot { number: self.slot, is_hex: self.is_hex }
    }

    /// What it asks for.
    pub fn describe(self) -> String {
        let (size, align, slot) = (self.size(), self.align(), self.slot());
        match self.kind {
            Kind::Allocate => format!("allocating {size} bytes at alignment {align} for slot {slot}"),
            Kind::Resize => format!("resizing slot {slot} to {size} bytes"),
            Kind::Free => format!("freeing slot {slot}"),
            Kind::Failed => format!("a request for {size} bytes at alignment {align}"),
        }
    }
}

#[derive(Debug, Default)]
pub struct Trace {
    pub name: String,
    pub operations: Vec<Operation>,
    pub most_blocks: usize,
    pub max_align: usize,
    /// The most requested bytes that are live at once, and the line that first reaches them.
    pub peak: u64,
    pub peak_line: u32,
    pub warnings: Vec<String>,
}

#[derive(Default)]
struct Reader {
    trace: Trace,
    /// Each slot's latest operation.
    slots: HashMap<u64, u32>,
    unused_blocks: Vec<u32>,
    live_bytes: u64,
}

impl Reader {
    fn latest(&self, slot: Slot) -> Option<(Operation, bool)> {
        let latest = self.trace.operations[*self.slots.get(&slot.number)? as usize];
        Some((latest, latest.kind != Kind::Free && latest.slot == slot.number))
    }

    fn expect_unused(&self, slot: Slot) -> Result<(), Mistake> {
        match self.latest(slot) {
            Some((holder, true)) => {
                Err(Mistake::new(format!("slot {slot} is still in use from line {}", holder.line), false))
            }
            _ => Ok(()),
        }
    }

    /// The latest operation on a live block. `misuse` names what it would be to use a freed one.
    fn live(&self, slot: Slot, misuse: &str) -> Result<Operation, Mistake> {
        let cause = match self.latest(slot) {
            Some((latest, true)) => return Ok(latest),
            Some((latest, false)) => format!("{misuse}: slot {slot} was given up on line {}", latest.line),
            None => format!("unknown slot {slot}: nothing has allocated it"),
        };
        Err(Mistake::new(cause, false))
    }

    /// Whether `slot` could be a longer slot that is live, or one that is not, cut short.
    fn may_be_cut(&self, statement: &Statement) -> bool {
        match *statement {
            Statement::Free { slot } if slot.number == 0 && self.latest(slot).is_some() => false,
            Statement::Free { slot } => self.slots.keys().any(|&number| {
                syntax::extends(number, slot)
                    && self.latest(Slot { number, ..slot }).is_some_and(|(_, is_live)| is_live)
            }),
            Statement::Resize { slot, new_slot: Some(_), .. } => self.live(slot, "").is_ok(),
            _ => false,
        }
    }

    /// Adds an operation. On a mistake nothing has changed.
    fn apply(&mut self, statement: &Statement, line: u32) -> Result<(), Mistake> {
        let new = |kind: Kind, slot: Slot, size: u64, align: u64, block: u32| {
            let align_bits = align.min(MAX_ALIGN).ilog2() as u8;
            Operation {
                kind,
                align_bits,
                is_hex: slot.is_hex,
                line,
                block,
                size: size.min(MAX_SIZE) as u32,
                slot: slot.number,
            }
        };
        let (old, operation) = match *statement {
            Statement::Blank | Statement::Comment(_) => return Ok(()),
            Statement::Failed { size, align } => {
                self.trace.operations.push(new(
                    Kind::Failed,
                    Slot { number: 0, is_hex: false },
                    size,
                    align,
                    0,
                ));
                return Ok(());
            }
            Statement::Allocate { slot, size, align } => {
                self.expect_unused(slot)?;
                let block = self.unused_blocks.pop().unwrap_or(self.trace.most_blocks as u32);
                (None, new(Kind::Allocate, slot, size, align, block))
            }
            Statement::Resize { slot, size, new_slot } => {
                let old = self.live(slot, "resize after free")?;
                new_slot
                    .filter(|new| new.number != slot.number)
                    .map_or(Ok(()), |new| self.expect_unused(new))?;
                (Some(old), new(Kind::Resize, new_slot.unwrap_or(slot), size, old.align() as u64, old.block))
            }
            Statement::Free { slot } => {
                let old = self.live(slot, "double free")?;
                self.unused_blocks.push(old.block);
                (Some(old), Operation { kind: Kind::Free, line, ..old })
            }
        };
        let trace = &mut self.trace;
        for slot in
            old.map(|old| old.slot).filter(|&old| old != operation.slot).into_iter().chain([operation.slot])
        {
            self.slots.insert(slot, trace.operations.len() as u32);
        }
        self.live_bytes -= old.map_or(0, |old| u64::from(old.size));
        self.live_bytes += if operation.kind == Kind::Free { 0 } else { u64::from(operation.size) };
        if self.live_bytes > trace.peak {
            (trace.peak, trace.peak_line) = (self.live_bytes, line);
        }
        trace.most_blocks = trace.most_blocks.max(operation.block as usize + 1);
        trace.max_align = trace.max_align.max(operation.align());
        trace.operations.push(operation);
        Ok(())
    }
}

impl Trace {
    /// Reads a file, and prints its warnings.
    pub fn open(path: &Path) -> Result<Self, Failure> {
        Self::read(Input::open(path)?).inspect(|trace| trace.warnings.iter().for_each(tell))
    }

    pub fn read(mut input: Input) -> Result<Self, Failure> {
        let (mut reader, mut bytes, mut progress) = (Reader::default(), Vec::new(), Progress::new());
        let mut banner: Option<(u32, String, u32)> = None;
        while let Some(has_ending) = input.next_line(&mut bytes)? {
            let (line, is_first) = (String::from_utf8_lossy(&bytes), reader.trace.operations.is_empty());
            let outcome = syntax::parse(&line).and_then(|statement| match statement {
                Statement::Comment(Some(version)) if is_first && version != VERSION => {
                    let age = if version > VERSION { "newer than" } else { "unknown to" };
                    Err(Mistake::new(
                        format!("trace version {version} is {age} this snug, which reads version {VERSION}"),
                        false,
                    ))
                }
                _ => reader.apply(&statement, input.line).map_err(|mistake| Mistake {
                    may_be_cut: !has_ending && reader.may_be_cut(&statement),
                    ..mistake
                }),
            });
            match outcome {
                Ok(()) if reader.trace.operations.len() > MAX_OPERATIONS => {
                    return Err(input.failure(format_args!(
                        "the trace is longer than the limit of {MAX_OPERATIONS} operations"
                    )));
                }
                Ok(()) => {}
                Err(mistake) if is_first && mistake.is_prose && input.line <= MAX_BANNER => {
                    banner.get_or_insert_with(|| (input.line, excerpt(line.trim()), 0)).2 += 1;
                }
                Err(mistake) if !has_ending && mistake.may_be_cut && !is_first => {
                    let warning = format_args!(
                        "warning: skipped the last line, which seems cut short: {}",
                        mistake.cause
                    );
                    reader.trace.warnings.push(input.failure(warning).to_string());
                }
                Err(mistake) => return Err(input.failure(mistake.cause)),
            }
            if input.line.is_multiple_of(1 << 16) {
                progress.say(format_args!("reading line {}", input.line));
            }
        }
        if reader.trace.operations.is_empty() {
            let (line, start) =
                banner.map_or((1, String::new()), |(line, text, _)| (line, format!(": {text} is not one")));
            return Err(Failure::at(&input.name, line, format_args!("the trace has no operations{start}")));
        }
        if let Some((line, text, count)) = banner {
            let warning =
                format_args!("warning: skipped {count} line(s) before the first operation, from {text}");
            reader.trace.warnings.insert(0, Failure::at(&input.name, line, warning).to_string());
        }
        Ok(Trace { name: input.name, ..reader.trace })
    }
}
