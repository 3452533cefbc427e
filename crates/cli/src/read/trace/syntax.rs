//! One line of a trace, as the format has it.

use crate::failure::excerpt;
use std::fmt;

/// The largest size. A block of a fixed heap is under 4 GiB.
pub const MAX_SIZE: u64 = (4 << 30) - (1 << 20);
pub const MAX_ALIGN: u64 = 1 << 30;

/// The name of a block. It is shown as it was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    pub number: u64,
    pub is_hex: bool,
}

impl Slot {
    /// Whether it could be the recorder's. People number their slots from 0 or 1.
    pub fn is_address(self) -> bool {
        self.is_hex && self.number >= 0x100
    }

    /// Whether both have as many hex digits, and the same first two.
    pub fn is_near(self, other: Slot) -> bool {
        let shift = (self.number.max(other.number) | 0x10).ilog2() / 4 * 4 - 4;
        self.number >> shift == other.number >> shift
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&if self.is_hex { format!("{:#x}", self.number) } else { self.number.to_string() })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Statement {
    Blank,
    /// A comment, and the version that it states.
    Comment(Option<u64>),
    /// A comment with which the recorder notes a request that failed.
    Failed {
        size: u64,
        align: u64,
    },
    Allocate {
        slot: Slot,
        size: u64,
        align: u64,
    },
    Resize {
        slot: Slot,
        size: u64,
        new_slot: Option<Slot>,
    },
    Free {
        slot: Slot,
    },
}

impl Statement {
    /// The slot that must be live before it, and the one that is live after it.
    pub fn slots(self) -> (Option<Slot>, Option<Slot>) {
        match self {
            Statement::Allocate { slot, .. } => (None, Some(slot)),
            Statement::Resize { slot, new_slot, .. } => (Some(slot), new_slot.or(Some(slot))),
            Statement::Free { slot } => (Some(slot), None),
            _ => (None, None),
        }
    }

    /// The first slot that it names.
    pub fn slot(self) -> Option<Slot> {
        let (before, after) = self.slots();
        before.or(after)
    }
}

#[derive(Debug, PartialEq)]
pub struct Mistake {
    pub cause: String,
    /// Whether more characters could have made it right.
    pub may_be_cut: bool,
    /// Whether it has other text where a number or its end belongs.
    pub is_garbled: bool,
}

impl Mistake {
    pub fn new(cause: String, may_be_cut: bool) -> Self {
        Mistake { cause, may_be_cut, is_garbled: false }
    }

    pub fn garbled(cause: String) -> Self {
        Mistake { cause, may_be_cut: false, is_garbled: true }
    }
}

fn number(word: &str) -> Option<Slot> {
    let hex = word.strip_prefix("0x").or(word.strip_prefix("0X"));
    let digits = Some(hex.unwrap_or(word)).filter(|digits| !digits.starts_with('+'))?;
    Some(Slot {
        number: u64::from_str_radix(digits, if hex.is_some() { 16 } else { 10 }).ok()?,
        is_hex: hex.is_some(),
    })
}

/// Whether `whole`, written as `start` is, begins with `start`'s digits and has more.
pub fn extends(whole: u64, start: Slot) -> bool {
    let shorter =
        |number: &u64| Some(number / if start.is_hex { 16 } else { 10 }).filter(|&number| number > 0);
    // A zero may be the start of `0x`, or of padding.
    start.number == 0
        || std::iter::successors(Some(whole), shorter).skip(1).any(|number| number == start.number)
}

fn comment(text: &str) -> Statement {
    let text = text.to_ascii_lowercase();
    let words: Vec<&str> =
        text.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if let ["failed", size, align] = text.split_whitespace().collect::<Vec<_>>()[..]
        && let (Some(size), Some(align)) = (number(size), number(align))
        && align.number.is_power_of_two()
    {
        return Statement::Failed { size: size.number, align: align.number };
    }
    // Other comments may well have numbers, and even the word "version", so every word must be ours.
    let version = words.split_last().and_then(|(last, words)| {
        let is_ours =
            words.iter().all(|word| ["snugalloc", "snug", "trace", "format", "version", "v"].contains(word));
        let digits = last.strip_prefix('v').unwrap_or(last);
        let is_named = words.iter().any(|word| word.starts_with("snug") || *word == "version");
        let is_number = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
        (is_ours && is_named && is_number).then(|| digits.parse().unwrap_or(u64::MAX))
    });
    Statement::Comment(version)
}

struct Fields<'line>(std::iter::Peekable<std::str::SplitWhitespace<'line>>);

impl Fields<'_> {
    fn next(&mut self, what: &str) -> Result<Slot, Mistake> {
        let word = self.0.next().ok_or_else(|| Mistake::new(format!("the {what} is missing"), true))?;
        number(word).ok_or_else(|| {
            let cause = format!("the {what} {} is not a whole number of up to 64 bits", excerpt(word));
            Mistake {
                may_be_cut: word.eq_ignore_ascii_case("0x") && self.0.peek().is_none(),
                ..Mistake::garbled(cause)
            }
        })
    }

    fn size(&mut self) -> Result<u64, Mistake> {
        match self.next("size")?.number {
            size @ ..=MAX_SIZE => Ok(size),
            size => Err(Mistake::new(format!("the size {size} is above the limit of {MAX_SIZE}"), false)),
        }
    }

    fn align(&mut self) -> Result<u64, Mistake> {
        let written = self.next("alignment")?;
        match written.number {
            align if !align.is_power_of_two() => {
                let may_be_cut = align > 0 && (0..=12).any(|bits| extends(1 << bits, written));
                Err(Mistake::new(format!("the alignment {align} is not a power of two"), may_be_cut))
            }
            align @ ..=MAX_ALIGN => Ok(align),
            align => {
                Err(Mistake::new(format!("the alignment {align} is above the limit of {MAX_ALIGN}"), false))
            }
        }
    }
}

pub fn parse(line: &str) -> Result<Statement, Mistake> {
    let (code, remark) = line.split_once('#').map_or((line, None), |(code, remark)| (code, Some(remark)));
    let mut fields = Fields(code.split_whitespace().peekable());
    let Some(letter) = fields.0.next() else { return Ok(remark.map_or(Statement::Blank, comment)) };
    let statement = (|| match letter {
        "a" | "A" => Ok(Statement::Allocate {
            slot: fields.next("slot")?,
            size: fields.size()?,
            align: fields.align()?,
        }),
        "r" | "R" => {
            let (slot, size) = (fields.next("slot")?, fields.size()?);
            let new_slot = fields.0.peek().is_some().then(|| fields.next("new slot")).transpose()?;
            Ok(Statement::Resize { slot, size, new_slot })
        }
        "f" | "F" => Ok(Statement::Free { slot: fields.next("slot")? }),
        _ => Err(Mistake::new(format!("unknown operation {}: it must be a, r or f", excerpt(letter)), false)),
    })();
    match (statement, fields.0.next()) {
        (Ok(_), Some(extra)) => {
            Err(Mistake::garbled(format!("{} follows a whole operation", excerpt(extra))))
        }
        (statement, _) => statement,
    }
}
