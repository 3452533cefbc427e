//! How a replay ended, in the terminal.

use super::picture;
use crate::failure::{Failure, printable};
use crate::replay::outcome::{Outcome, Shortage};
use crate::sites::call::Call;
use crate::sites::growth::Growth;
use crate::sites::sources::{Group, Sources};
use snugalloc::inspect::count;
use std::io::{self, Write};

/// The rows of each table, without `--all`.
const GROUPS: usize = 20;
const BLOCKS: usize = 10;

pub struct Report<'run> {
    pub outcome: &'run Outcome<'run>,
    pub sources: &'run Sources<'run>,
    /// If it was asked for, it stands in for the list of what is still allocated.
    pub growth: Option<&'run Growth<'run>>,
    /// Whether to list every block.
    pub all: bool,
}

/// The sizes of a group's blocks.
fn each(group: &Group<'_>) -> String {
    let (least, most) = group.sizes;
    if least == most { least.to_string() } else { format!("{least}-{most}") }
}

/// A line for each call of the `site` after the first, which was written from this `column` on.
fn callers(site: &[Call], column: usize, out: &mut impl Write) -> io::Result<()> {
    site.iter().skip(1).try_for_each(|caller| writeln!(out, "{:column$}    from {caller}", ""))
}

impl Report<'_> {
    /// Which request failed when it was recorded.
    pub fn recorded_headline(&self, recorded: &Shortage) -> String {
        let (trace, request) = (self.outcome.trace, recorded.operation);
        let (name, all) = (printable(&trace.name), trace.failed_count());
        format!("{name}:{}: {} failed when it was recorded ({all} in all).", request.line, request.describe())
    }

    /// How the replay ended.
    pub fn headline(&self) -> String {
        let Outcome { trace, len, done, failed, .. } = self.outcome;
        match failed {
            Some(Shortage { operation, .. }) => {
                format!("Line {} failed, {}.", operation.line, operation.describe())
            }
            None => format!(
                "Finished {} in a heap of {len} bytes; the peak of live bytes was {}.",
                count(*done, "operation"),
                trace.peak
            ),
        }
    }

    /// Why a request failed, and then how many blocks were in its way, if any were.
    pub fn verdict(&self, shortage: &Shortage) -> Vec<String> {
        let Some((diagnosis, _)) = &shortage.cause else { return vec![self.outcome.excuse()] };
        let pins = match diagnosis.pins.len() {
            0 => None,
            1 => Some("1 block pins the holes apart, and the request would fit without it:".into()),
            blocks => {
                Some(format!("{blocks} blocks pin the holes apart, and the request would fit without them:"))
            }
        };
        [format!("The heap was {}: {}.", diagnosis.verdict, diagnosis.reason)]
            .into_iter()
            .chain(pins)
            .collect()
    }

    pub fn show(&self, out: &mut impl Write) -> Result<(), Failure> {
        let Outcome { recorded, failed, live, .. } = self.outcome;
        if let Some(recorded) = recorded {
            writeln!(out, "{}", self.recorded_headline(recorded))?;
            self.heap_at(recorded, out)?;
            self.cause_of(recorded, out)?;
            writeln!(out)?;
        }
        failed.as_ref().map_or(Ok(()), |failed| self.heap_at(failed, out))?;
        writeln!(out, "{}", self.headline())?;
        if let Some(failed) = failed {
            self.cause_of(failed, out)?;
        } else if self.growth.is_none() {
            self.groups("Still allocated", live, out)?;
            self.blocks(live, out)?;
        }
        self.growth.map_or(Ok(()), |growth| self.changes(growth, out))?;
        Ok(out.flush()?)
    }

    fn heap_at(&self, shortage: &Shortage, out: &mut impl Write) -> Result<(), Failure> {
        if let Some((_, heap)) = &shortage.cause {
            picture::draw(heap, self.all, out)?;
            writeln!(out)?;
            self.groups("Allocated then", &shortage.live, out)?;
            writeln!(out)?;
        }
        Ok(())
    }

    fn cause_of(&self, shortage: &Shortage, out: &mut impl Write) -> io::Result<()> {
        if let Some(source) = self.sources.of(shortage.place) {
            writeln!(out, "It came from {source}")?;
            callers(self.sources.site_of(shortage.place), 0, out)?;
        }
        self.verdict(shortage).iter().try_for_each(|line| writeln!(out, "{line}"))?;
        let pins = shortage.cause.iter().flat_map(|(diagnosis, _)| &diagnosis.pins).map(|&(_, place)| place);
        self.blocks(&pins.collect::<Vec<usize>>(), out)
    }

    /// The last column, which is there only with sources.
    fn source(&self, source: Option<&Call>) -> String {
        match source {
            Some(source) => format!("  {source}"),
            None if self.sources.has_any() => "  (not known)".into(),
            None => String::new(),
        }
    }

    fn heading(&self) -> &'static str {
        if self.sources.has_any() { "  source" } else { "" }
    }

    /// The rows to list, which are the first `most` unless all were asked for, and the others.
    fn listed<'rows, T>(&self, rows: &'rows [T], most: usize) -> (&'rows [T], &'rows [T]) {
        rows.split_at(if self.all { rows.len() } else { most.min(rows.len()) })
    }

    fn groups(&self, title: &str, places: &[usize], out: &mut impl Write) -> io::Result<()> {
        let groups = self.sources.groups(places);
        let (listed, rest) = self.listed(&groups, GROUPS);
        let [bytes, unlisted] =
            [&*groups, rest].map(|groups| groups.iter().map(|group| group.bytes).sum::<usize>());
        writeln!(out, "{title}: {}, {}.", count(places.len(), "block"), count(bytes, "byte"))?;
        if !groups.is_empty() {
            writeln!(
                out,
                "\n{:>10} {:>7} {:>13} {:>11}{}",
                "bytes",
                "blocks",
                "each",
                "first line",
                self.heading()
            )?;
        }
        for group in listed {
            let (bytes, blocks, each, line) = (group.bytes, group.blocks, each(group), group.first_line);
            self.row(&format!("{bytes:>10} {blocks:>7} {each:>13} {line:>11}"), group, out)?;
        }
        if !rest.is_empty() {
            writeln!(
                out,
                "and {} in {}, which --all lists",
                count(unlisted, "byte"),
                count(rest.len(), "more group")
            )?;
        }
        Ok(())
    }

    fn row(&self, figures: &str, group: &Group<'_>, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{figures}{}", self.source(group.site().first()))?;
        callers(group.site(), figures.len(), out)
    }

    fn changes(&self, growth: &Growth<'_>, out: &mut impl Write) -> io::Result<()> {
        let ((from, to), (bytes, blocks), changes) = (growth.lines, growth.total(), &growth.changes);
        let (listed, rest) = self.listed(changes, GROUPS);
        writeln!(
            out,
            "From line {from} to line {to}, the live bytes changed by {bytes:+}, and the blocks by {blocks:+}."
        )?;
        if !changes.is_empty() {
            let heading = self.heading();
            writeln!(out, "\n{:>10} {:>7} {:>10} {:>13}{heading}", "grew", "blocks", "bytes now", "each")?;
        }
        for change in listed {
            let ((bytes, blocks), now, each) = (change.grew, change.now.0, each(&change.group));
            self.row(&format!("{bytes:>+10} {blocks:>+7} {now:>10} {each:>13}"), &change.group, out)?;
        }
        if !rest.is_empty() {
            writeln!(out, "and {}, which --all lists", count(rest.len(), "more group"))?;
        }
        Ok(())
    }

    fn blocks(&self, places: &[usize], out: &mut impl Write) -> io::Result<()> {
        let (listed, rest) = self.listed(places, BLOCKS);
        if !places.is_empty() {
            writeln!(out, "\n{:>18} {:>10} {:>6} {:>10}{}", "slot", "size", "align", "line", self.heading())?;
        }
        for &place in listed {
            let (block, source) = (self.outcome.trace.operations[place], self.source(self.sources.of(place)));
            writeln!(
                out,
                "{:>18} {:>10} {:>6} {:>10}{source}",
                block.slot(),
                block.size(),
                block.align(),
                block.line
            )?;
        }
        if !rest.is_empty() {
            writeln!(out, "and {}, which --all lists", count(rest.len(), "more block"))?;
        }
        Ok(())
    }
}
