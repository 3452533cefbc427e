//! The report of a bug in the use of a guarded block.

use super::record::{Record, State};
use super::stacks::{Stack, Stacks, Text};
use core::fmt::{self, Write};

/// What the program did.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Act {
    Read,
    Write,
    /// A read or a write: the processor has not said which.
    Access,
    /// It freed or resized the block, or asked for its size.
    Call,
    /// A write that only the block's free has shown.
    EarlierWrite,
}

fn write_headline(out: &mut Text, act: Act, address: usize, record: &Record) -> fmt::Result {
    let (block, is_freed) = (&record.block, record.state == State::Freed);
    let kind = match act {
        Act::Call if is_freed && address == block.start => "double free",
        Act::Call => "invalid pointer",
        _ if is_freed => "use after free",
        _ if address < block.start => "underrun",
        _ => "overrun",
    };
    let what = match act {
        Act::Read => "a read at",
        Act::Write | Act::EarlierWrite => "a write at",
        Act::Access => "an access at",
        Act::Call => "a call for",
    };
    let (bytes, place) = match address {
        _ if address < block.start => (block.start - address, "before"),
        _ if address >= block.end => (address - block.end, "past the end of"),
        _ => (address - block.start, "into"),
    };
    let plural = |count: usize| if count == 1 { "" } else { "s" };
    write!(out, "snugalloc: {kind}: {what} {address:#x}, {bytes} byte{} {place} ", plural(bytes))?;
    writeln!(out, "a block of {} byte{} at {:#x}", block.len(), plural(block.len()), block.start)
}

/// The kind of bug, and three stacks: that of the `act` at `address`, the allocation, and the free if there has been one.
pub(super) fn write(
    out: &mut Text,
    (act, address, stack): (Act, usize, &Stack),
    record: &Record,
    stacks: &Stacks,
) -> fmt::Result {
    write_headline(out, act, address, record)?;
    let mut section = |title: &str, stack: &Stack| {
        writeln!(out, "snugalloc: {title} by thread {}:", stack.thread)?;
        stacks.write(stack, out)
    };
    section(if act == Act::EarlierWrite { "found when it was freed" } else { "accessed" }, stack)?;
    section("allocated", &record.allocation)?;
    if record.state == State::Freed { section("freed", &record.free) } else { Ok(()) }
}
