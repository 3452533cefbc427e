//! What each finding means for a capture: where runs begin, which damage is an error, and what is only remarked on.

use super::doubts::Entry;
use super::ledger::Ledger;
use super::mark::Mark;
use super::run::Trace;
use super::sieve::{Finding, Lead, is_fragment};
use super::syntax::{Mistake, Statement};
use crate::failure::{Failure, excerpt};
use crate::read::remarks::Remarks;
use crate::read::remarks::lost_lines;

const VERSION: u64 = 1;
const MAX_OPERATIONS: usize = 100_000_000;

/// A line that is wrong. What comes after it tells whether the run can do without it.
struct Fault {
    line: u32,
    mistake: Mistake,
    has_ending: bool,
    /// The line, unless it is a whole operation.
    text: Option<String>,
}

impl Fault {
    fn is_fragment(&self) -> bool {
        self.text.as_deref().is_some_and(|text| is_fragment(text.split('#').next().unwrap_or_default()))
    }

    /// Whether it can be no whole line of a recorder's.
    fn has_no_block(&self) -> bool {
        self.is_fragment() || self.text.as_ref().is_some_and(|text| !text.to_ascii_lowercase().contains("0x"))
    }
}

/// What stood just before the line that is being read.
#[derive(Clone, Copy, Default, PartialEq)]
enum Previous {
    #[default]
    Trace,
    Fragment,
    Suspect,
    Text,
}

/// What is known of the run that is being read.
#[derive(Default)]
struct Run {
    ledger: Ledger,
    /// The number in its latest mark.
    number: Option<u32>,
    /// The operations that its first mark shows to have come before.
    missed: u32,
    fault: Option<Fault>,
    /// The latest line that was skipped, and may have been an operation.
    suspect: Option<u32>,
}

#[derive(Default)]
pub struct Reader {
    name: String,
    runs: Vec<Trace>,
    remarks: Remarks,
    run: Run,
    previous: Previous,
    /// Whether anything but a bare trace has been seen.
    is_capture: bool,
    /// Those of the runs that have ended.
    operations: usize,
}

impl Reader {
    pub fn new(name: &str) -> Self {
        Reader { name: name.into(), remarks: Remarks::about(name), ..Reader::default() }
    }

    /// Whether the run that is being read has them.
    pub fn has_marks(&self) -> bool {
        self.run.number.is_some()
    }

    pub fn take(&mut self, entry: Entry) -> Result<(), Failure> {
        let Entry { finding, line, has_ending, text } = entry;
        let fault = |mistake: Mistake, text: Option<String>| Some(Fault { line, mistake, has_ending, text });
        let (is_marked, mut previous) = (self.has_marks(), Previous::Trace);
        match finding {
            Finding::Header(version) => {
                self.expect_version(version, line)?;
                self.previous = Previous::Text;
                self.forget_strangers();
                self.end_run()?;
                self.run.ledger.has_header = true;
            }
            Finding::Version(version) if self.runs.is_empty() && self.run.ledger.is_empty() => {
                self.expect_version(version, line)?;
                self.run.ledger.has_header = true;
            }
            Finding::Version(_) => {}
            Finding::Marked(statement, mark) => self.take_marked(statement, mark, line)?,
            Finding::Unmarked(..) if is_marked => {
                self.remarks.warn(line, format_args!("skipped {}, which has no mark", excerpt(text.trim())));
                self.remarks.skip(line, &text);
            }
            Finding::Unmarked(statement, Lead::Word) => self.take_doubtful(statement, line, &text)?,
            Finding::Unmarked(statement, Lead::Prefix)
                if self.run.ledger.is_about_other_memory(statement) =>
            {
                let earlier = self.run.suspect;
                self.skip_suspect(line, &text);
                // An earlier one may be the line that made this block.
                self.run.suspect = earlier.or(Some(line));
            }
            Finding::Unmarked(statement, lead) => {
                self.is_capture |= lead == Lead::Prefix;
                if let Err(mistake) = self.take_unmarked(statement, line)? {
                    let ledger = &self.run.ledger;
                    let may_be_cut =
                        (!has_ending || !ledger.knows(statement)) && ledger.may_be_cut(statement);
                    self.run.fault = fault(Mistake { may_be_cut, ..mistake }, None);
                }
            }
            Finding::Damaged(mistake) if is_marked || self.run.fault.is_some() => {
                self.skip_damaged(line, &text, &mistake.cause);
            }
            Finding::Damaged(mistake) => self.run.fault = fault(mistake, Some(text)),
            Finding::Suspect | Finding::Other => {
                if finding == Finding::Suspect {
                    self.skip_suspect(line, &text);
                } else {
                    self.remarks.skip(line, &text);
                }
                self.is_capture = true;
                previous = match finding {
                    _ if is_fragment(&text) => Previous::Fragment,
                    Finding::Suspect => Previous::Suspect,
                    _ => Previous::Text,
                };
            }
        }
        self.previous = previous;
        if self.operations + self.run.ledger.trace.operations.len() > MAX_OPERATIONS {
            let cause = format_args!("the trace is longer than the limit of {MAX_OPERATIONS} operations");
            return Err(Failure::at(&self.name, line, cause));
        }
        Ok(())
    }

    fn expect_version(&self, version: u64, line: u32) -> Result<(), Failure> {
        let age = if version > VERSION { "newer than" } else { "unknown to" };
        let cause = format_args!("trace version {version} is {age} this snug, which reads version {VERSION}");
        if version == VERSION { Ok(()) } else { Err(Failure::at(&self.name, line, cause)) }
    }

    pub fn skip_damaged(&mut self, line: u32, text: &str, cause: &str) {
        self.remarks.warn(line, format_args!("skipped a damaged line: {cause}"));
        self.remarks.skip(line, text);
    }

    fn skip_suspect(&mut self, line: u32, text: &str) {
        self.run.suspect = Some(line);
        self.remarks.skip(line, text);
        self.remarks
            .warn(line, format_args!("skipped {}, which may be a damaged operation", excerpt(text.trim())));
    }

    fn failure(&self, fault: Fault, suspect: Option<u32>) -> Failure {
        let hint = suspect.map(|line| format!("; {}:{line}: may be a damaged operation", self.name));
        Failure::at(&self.name, fault.line, fault.mistake.cause + &hint.unwrap_or_default())
    }

    fn excuse(&mut self, fault: Fault, what: &str) {
        self.remarks.warn(fault.line, format_args!("skipped {what}: {}", fault.mistake.cause));
        fault.text.iter().for_each(|text| self.remarks.skip(fault.line, text));
    }

    /// Before a header or a first mark, a few resizes of unknown blocks are no run.
    fn forget_strangers(&mut self) {
        if !self.has_marks() && self.run.ledger.has_only_strangers() {
            for operation in std::mem::take(&mut self.run.ledger).trace.operations {
                self.skip_suspect(operation.line, &operation.describe());
            }
        }
    }

    /// With marks, a damaged line is only a lost one, and the numbers tell how many there are.
    fn take_marked(&mut self, statement: Statement, mark: Mark, line: u32) -> Result<(), Failure> {
        if let Some(fault) = self.run.fault.take() {
            self.excuse(fault, "a damaged line");
        }
        self.forget_strangers();
        match self.run.number {
            Some(last) if mark.number == last => {
                self.remarks.warn(line, "skipped a line that came twice");
                return Ok(());
            }
            Some(last) if mark.number < last => self.end_run()?,
            _ => {}
        }
        let ledger = &mut self.run.ledger;
        let last = self.run.number.replace(mark.number);
        match mark.number.saturating_sub(last.unwrap_or(0)).saturating_sub(1) {
            0 => ledger.has_header |= last.is_none(),
            missed if last.is_none() && !ledger.has_header => {
                ledger.trace.starts_late = true;
                self.run.missed = missed;
            }
            lost => {
                ledger.lose(lost, line);
                self.remarks.warn(line, format_args!("{} before this one", lost_lines(lost.into())));
            }
        }
        ledger.apply(statement, line).map_err(|mistake| Failure::at(&self.name, line, mistake.cause))?;
        if !mark.callers.is_empty() && !matches!(statement, Statement::Free { .. }) {
            ledger.add_callers(mark.callers);
        }
        Ok(())
    }

    /// With no marks, nothing tells what a damaged line was, so the run cannot go on past one.
    fn take_unmarked(&mut self, statement: Statement, line: u32) -> Result<Result<(), Mistake>, Failure> {
        let is_first = self.run.ledger.is_empty();
        if let Some(fault) = self.run.fault.take() {
            if !(is_first && fault.has_no_block() && statement.slot().is_some_and(|slot| slot.is_address())) {
                return Err(self.failure(fault, self.run.suspect));
            }
            self.previous = if fault.is_fragment() { Previous::Fragment } else { self.previous };
            self.excuse(fault, "a line before the first operation");
        }
        let starts_mid_line = is_first && !self.run.ledger.has_header && self.previous == Previous::Fragment;
        self.run.ledger.trace.starts_late |= starts_mid_line;
        let has_rebooted = self.previous == Previous::Text && self.run.ledger.is_first_again(statement);
        if has_rebooted {
            self.end_run()?;
            self.run.ledger.has_header = true;
        }
        Ok(self.run.ledger.apply(statement, line))
    }

    fn take_doubtful(&mut self, statement: Statement, line: u32, text: &str) -> Result<(), Failure> {
        self.is_capture = true;
        if !self.run.ledger.is_about_stranger(statement) && self.take_unmarked(statement, line)?.is_ok() {
            self.remarks
                .warn(line, format_args!("took the end of {} for an operation", excerpt(text.trim())));
        } else {
            self.skip_suspect(line, text);
        }
        Ok(())
    }

    pub fn end_run(&mut self) -> Result<(), Failure> {
        let Run { ledger, fault, suspect, missed, .. } = std::mem::take(&mut self.run);
        if let Some(fault) = fault {
            let Mistake { may_be_cut, is_garbled, .. } = fault.mistake;
            // A reset, a panic or the terminal's farewell may come in the middle of a line.
            let is_followed = self.previous != Previous::Trace;
            let was_interrupted =
                (is_followed && (may_be_cut || is_garbled)) || (is_garbled && !fault.has_no_block());
            let ends_the_file = !fault.has_ending && may_be_cut && !ledger.is_empty();
            let is_stray = ledger.is_empty() && (fault.has_no_block() || is_garbled);
            if !(was_interrupted || ends_the_file || is_stray) {
                return Err(self.failure(fault, suspect));
            }
            self.excuse(fault, "the run's last line, which seems cut short");
        }
        let Ledger { mut trace, has_header, .. } = ledger;
        let Some(&first) = trace.operations.first() else { return Ok(()) };
        // People may leave the header out, but a recorder never does.
        trace.starts_late |= self.is_capture && !has_header && first.slot().is_address();
        if trace.starts_late {
            let count = if missed == 0 { String::new() } else { format!(". Operations lost: {missed}") };
            let text = format_args!(
                "the capture lacks the start of this run, so its figures are a lower bound{count}"
            );
            self.remarks.insist(first.line, text);
        }
        self.operations += trace.operations.len();
        self.runs.push(Trace { name: self.name.clone(), ..trace });
        Ok(())
    }

    /// The runs, of which there is at least one.
    pub fn finish(mut self) -> Result<(Vec<Trace>, Remarks), Failure> {
        let has_nothing = self.runs.is_empty() && self.run.ledger.is_empty();
        if let Some(fault) = self.run.fault.take_if(|_| has_nothing) {
            return Err(self.failure(fault, self.run.suspect));
        }
        let (has_strangers, suspect) = (self.run.ledger.trace.starts_late, self.run.suspect);
        self.end_run()?;
        match self.remarks.first_skipped() {
            _ if !has_nothing => Ok((self.runs, self.remarks)),
            _ if has_strangers => Err(Failure::at(
                &self.name,
                1,
                "the trace only frees unknown slots: nothing has allocated them",
            )),
            _ if let Some(line) = suspect => Err(Failure::at(
                &self.name,
                line,
                "the trace has no operations, though this may be a damaged one",
            )),
            Some((line, text)) => Err(Failure::at(
                &self.name,
                line,
                format_args!("the trace has no operations: {text} is not one"),
            )),
            None => Err(Failure::at(&self.name, 1, "the trace has no operations")),
        }
    }
}
