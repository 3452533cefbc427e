//! Which operations are valid after which, in one run.

use super::run::{Kind, Operation, Trace};
use super::syntax::{self, Mistake, Slot, Statement};
use std::collections::HashMap;

#[derive(Clone, Copy)]
enum Standing {
    /// With the place of its latest operation.
    Live(u32),
    /// With the line.
    GivenUp(u32),
}

#[derive(Default)]
pub struct Ledger {
    pub trace: Trace,
    /// Whether the run is known to be seen from its first operation.
    pub has_header: bool,
    has_allocated: bool,
    slots: HashMap<u64, Standing>,
    unused_blocks: Vec<u32>,
    live_bytes: u64,
    /// The line before which operations were last lost. They may have changed any slot.
    gap: Option<u32>,
    stacks: HashMap<Vec<u64>, u32>,
}

impl Ledger {
    pub fn is_empty(&self) -> bool {
        self.trace.operations.is_empty()
    }

    /// Notes that `count` operations are missing before `line`.
    pub fn lose(&mut self, count: u32, line: u32) {
        self.trace.lost += u64::from(count);
        self.gap = Some(line);
    }

    /// Whether the operation that would have made `slot` may be one that the capture lacks.
    fn may_have_missed(&self, slot: Slot) -> bool {
        let may_start_late = !self.has_header && (slot.is_address() || self.is_empty());
        self.gap.is_some() || self.trace.starts_late || may_start_late
    }

    fn has_gap_since(&self, line: u32) -> bool {
        self.gap.is_some_and(|gap| gap > line)
    }

    fn live(&self, slot: Slot) -> Option<Operation> {
        match self.slots.get(&slot.number)? {
            Standing::Live(place) => Some(self.trace.operations[*place as usize]),
            Standing::GivenUp(_) => None,
        }
    }

    /// The block whose free was lost, if `slot` has one.
    fn expect_unused(&self, slot: Slot) -> Result<Option<Operation>, Mistake> {
        match self.live(slot) {
            Some(holder) if !self.has_gap_since(holder.line) => {
                Err(Mistake::new(format!("slot {slot} is still in use from line {}", holder.line), false))
            }
            holder => Ok(holder),
        }
    }

    /// The latest operation on a live block, unless that was lost. `misuse` names what it would be to use a freed one.
    fn expect_live(&self, slot: Slot, misuse: &str) -> Result<Option<Operation>, Mistake> {
        let cause = match self.slots.get(&slot.number) {
            Some(&Standing::Live(place)) => return Ok(Some(self.trace.operations[place as usize])),
            Some(&Standing::GivenUp(line)) if self.has_gap_since(line) => return Ok(None),
            Some(Standing::GivenUp(line)) => format!("{misuse}: slot {slot} was given up on line {line}"),
            None if self.may_have_missed(slot) => return Ok(None),
            None => format!("unknown slot {slot}: nothing has allocated it"),
        };
        Err(Mistake::new(cause, false))
    }

    /// Whether the statement's last slot could be a longer one, cut short, that would make it valid.
    pub fn may_be_cut(&self, statement: Statement) -> bool {
        match statement {
            Statement::Free { slot } if slot.number == 0 && self.slots.contains_key(&0) => false,
            Statement::Free { slot } => (self.slots.iter()).any(|(&number, standing)| {
                matches!(standing, Standing::Live(_)) && syntax::extends(number, slot)
            }),
            Statement::Resize { slot, new_slot: Some(_), .. } => self.live(slot).is_some(),
            _ => false,
        }
    }

    /// Whether `statement` is about a block that is not known.
    pub fn is_about_stranger(&self, statement: Statement) -> bool {
        statement.slots().0.is_some_and(|slot| self.live(slot).is_none())
    }

    /// Whether all that it has seen may be messages that look like operations on older blocks.
    pub fn has_only_strangers(&self) -> bool {
        self.trace.starts_late && !self.has_allocated
    }

    /// Whether the run has had the slot that `statement` names first.
    pub fn knows(&self, statement: Statement) -> bool {
        statement.slot().is_some_and(|slot| self.slots.contains_key(&slot.number))
    }

    /// Whether `statement` is about an address that is unknown and unlike the heap's, such as a register's.
    pub fn is_about_other_memory(&self, statement: Statement) -> bool {
        let is_move = matches!(statement, Statement::Resize { new_slot: Some(_), .. });
        let Some(slot) = statement.slots().0.filter(|slot| slot.is_hex && !is_move && !self.knows(statement))
        else {
            return false;
        };
        match self.trace.operations.iter().rev().take(64).find(|operation| operation.kind != Kind::Failed) {
            Some(latest) => !slot.is_near(latest.slot()),
            None => self.has_header || !slot.is_address(),
        }
    }

    /// Whether `statement` is the run's first operation again, while that block is live.
    pub fn is_first_again(&self, statement: Statement) -> bool {
        let Statement::Allocate { slot, size, align } = statement else { return false };
        let is_same =
            |first: &Operation| Operation::new(Kind::Allocate, slot, (size, align), 0, first.line) == *first;
        slot.is_address() && self.trace.operations.first().is_some_and(is_same) && self.live(slot).is_some()
    }

    /// Adds an operation. On a mistake nothing has changed.
    pub fn apply(&mut self, statement: Statement, line: u32) -> Result<(), Mistake> {
        let (before, after) = statement.slots();
        let misuse = if after.is_some() { "resize after free" } else { "double free" };
        let old = before.map(|slot| self.expect_live(slot, misuse)).transpose()?.flatten();
        let taken = after.filter(|after| before.is_none_or(|before| before.number != after.number));
        if let Some(stale) = taken.map(|slot| self.expect_unused(slot)).transpose()?.flatten() {
            self.free(stale, line);
        }
        if let Some(slot) = before.filter(|_| old.is_none() || taken.is_some()) {
            self.trace.starts_late |= old.is_none() && self.gap.is_none();
            self.slots.insert(slot.number, Standing::GivenUp(line));
        }
        self.has_allocated |= before.is_none();
        match (statement, old, after) {
            (Statement::Failed { size, align }, ..) => {
                let slot = Slot { number: 0, is_hex: false };
                self.trace.operations.push(Operation::new(Kind::Failed, slot, (size, align), 0, line));
            }
            (Statement::Allocate { slot, size, align }, ..) => self.allocate(slot, (size, align), line),
            // The least alignment keeps the answer a lower bound.
            (Statement::Resize { size, .. }, None, Some(slot)) => self.allocate(slot, (size, 1), line),
            (Statement::Resize { size, .. }, Some(old), Some(slot)) => {
                self.live_bytes -= old.size() as u64;
                self.make(Operation::new(Kind::Resize, slot, (size, old.align() as u64), old.block, line));
            }
            (Statement::Free { .. }, Some(old), _) => self.free(old, line),
            _ => {}
        }
        Ok(())
    }

    /// Gives the latest operation its return addresses.
    pub fn add_callers(&mut self, callers: Vec<u64>) {
        let Trace { operations, stacks, stack_of, .. } = &mut self.trace;
        let stack = *self.stacks.entry(callers).or_insert_with_key(|callers| {
            stacks.push(callers.clone());
            stacks.len() as u32 - 1
        });
        stack_of.push((operations.len() as u32 - 1, stack));
    }

    fn allocate(&mut self, slot: Slot, layout: (u64, u64), line: u32) {
        let block = self.unused_blocks.pop().unwrap_or(self.trace.most_blocks as u32);
        self.make(Operation::new(Kind::Allocate, slot, layout, block, line));
    }

    fn make(&mut self, operation: Operation) {
        let trace = &mut self.trace;
        self.slots.insert(operation.slot().number, Standing::Live(trace.operations.len() as u32));
        self.live_bytes += operation.size() as u64;
        if self.live_bytes > trace.peak {
            (trace.peak, trace.peak_line, trace.peak_place) =
                (self.live_bytes, operation.line, trace.operations.len());
        }
        trace.most_blocks = trace.most_blocks.max(operation.block as usize + 1);
        trace.max_align = trace.max_align.max(operation.align());
        trace.operations.push(operation);
    }

    fn free(&mut self, mut block: Operation, line: u32) {
        (block.kind, block.line) = (Kind::Free, line);
        self.slots.insert(block.slot().number, Standing::GivenUp(line));
        self.unused_blocks.push(block.block);
        self.live_bytes -= block.size() as u64;
        self.trace.operations.push(block);
    }
}
