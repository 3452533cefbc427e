//! A survey's call sites as tables in the terminal, or as JSON.

use super::amounts::{bytes, no_pins, percent, resident_notes, summary, warnings};
use super::json;
use crate::failure::{Failure, printable, tell};
use crate::read::profile::Amounts;
use crate::sites::survey::{Sum, Survey};
use crate::sites::table::{Row, Table};
use serde_json::json;
use snugalloc::Resident;
use snugalloc::inspect::count;
use std::io::{self, Write};

const LISTED: usize = 20;
const PINNING_LISTED: usize = 5;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum Order {
    /// The bytes that are not yet freed
    #[default]
    Live,
    /// The free bytes that live blocks keep from going back to the system
    Pinned,
    /// All bytes that were ever allocated
    Allocated,
}

impl Order {
    fn bytes(self, amounts: &Amounts) -> i128 {
        match self {
            Order::Live => amounts.live_bytes,
            Order::Pinned => amounts.pinned_bytes,
            Order::Allocated => amounts.allocated_bytes,
        }
    }
}

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Listing {
    /// What the sites are ordered by
    #[arg(long, default_value = "live", ignore_case = true)]
    by: Order,
    /// Tell sites apart by this many of their callers too, as for a wrapper around malloc
    #[arg(long, value_name = "COUNT", default_value = "0")]
    callers: u8,
    /// List every site, however many there are
    #[arg(long)]
    all: bool,
}

/// One table in the terminal.
struct Columns<'row> {
    order: Order,
    headings: [&'static str; 4],
    cells: &'row dyn Fn(&Row) -> [String; 4],
    /// The rows that it has without `--all`.
    most: usize,
}

impl Listing {
    pub fn plain(all: bool) -> Self {
        Listing { all, ..Listing::default() }
    }

    fn warnings(self, survey: &Survey) -> Vec<String> {
        no_pins(survey)
            .filter(|_| self.by == Order::Pinned)
            .map(String::from)
            .into_iter()
            .chain(warnings(survey))
            .collect()
    }

    fn write(self, table: &Table, columns: Columns<'_>, out: &mut impl Write) -> io::Result<()> {
        let Columns { order, headings, cells, most } = columns;
        let rows: Vec<&Row> =
            table.heaviest(&|it| order.bytes(it)).into_iter().map(|place| &table.rows[place]).collect();
        let (listed, rest) = rows.split_at(if self.all { rows.len() } else { most.min(rows.len()) });
        let cells: Vec<[String; 4]> = listed.iter().map(|row| cells(row)).collect();
        let width = |column: usize| {
            cells.iter().map(|row| row[column].len()).fold(headings[column].len(), usize::max)
        };
        let widths: [usize; 4] = std::array::from_fn(width);
        let line = |cells: [&str; 4]| -> String {
            cells.iter().zip(widths).map(|(it, width)| format!("{it:>width$}  ")).collect()
        };
        writeln!(out, "\n{}site", line(headings))?;
        for (row, cells) in listed.iter().zip(&cells) {
            let mut start = line(cells.each_ref().map(|cell| &**cell));
            for call in table.calls_of(row) {
                writeln!(out, "{start}{call}")?;
                start = line([""; 4]) + "  from ";
            }
        }
        let unlisted = bytes(rest.iter().map(|row| order.bytes(&row.now) - order.bytes(&row.before)).sum());
        match rest.len() {
            _ if listed.is_empty() => writeln!(out, "(none)"),
            0 => Ok(()),
            more => writeln!(out, "and {unlisted} at {}, which --all lists", count(more, "more site")),
        }
    }

    fn write_holders(self, table: &Table, sum: &Sum, out: &mut impl Write) -> io::Result<()> {
        let wholes = sum.wholes();
        let share = |order: Order, it: &Amounts| percent(order.bytes(it), order.bytes(&wholes));
        if self.by != Order::Pinned {
            let (headings, other) = match self.by {
                Order::Live => (["live", "share", "blocks", "allocated"], Order::Allocated),
                _ => (["allocated", "share", "blocks", "live"], Order::Live),
            };
            let cells = &|Row { now, .. }: &Row| {
                [
                    bytes(self.by.bytes(now)),
                    share(self.by, now),
                    now.live_blocks.to_string(),
                    bytes(other.bytes(now)),
                ]
            };
            self.write(table, Columns { order: self.by, headings, cells, most: LISTED }, out)?;
        }
        write_resident(sum, out)?;
        if self.by == Order::Pinned || sum.total().pinned_bytes > 0 {
            let cells = &|Row { now, .. }: &Row| {
                [
                    bytes(now.pinned_bytes),
                    share(Order::Pinned, now),
                    now.live_blocks.to_string(),
                    bytes(now.live_bytes),
                ]
            };
            let (headings, most) = (
                ["pinned", "share", "blocks", "live"],
                if self.by == Order::Pinned { LISTED } else { PINNING_LISTED },
            );
            self.write(table, Columns { order: Order::Pinned, headings, cells, most }, out)?;
        }
        Ok(())
    }

    fn write_growth(self, table: &Table, out: &mut impl Write) -> io::Result<()> {
        let cells = &|Row { now, before, .. }: &Row| {
            let [old, new] = [before, now].map(|amounts| self.by.bytes(amounts));
            [
                format!("+{}", bytes(new - old)),
                format!("{:+}", now.live_blocks - before.live_blocks),
                bytes(old),
                bytes(new),
            ]
        };
        self.write(
            table,
            Columns { order: self.by, headings: ["grew", "blocks", "before", "after"], cells, most: LISTED },
            out,
        )
    }

    /// Every site that has any weight, heaviest first; or, with earlier profiles, every site that grew.
    fn write_json(self, table: &Table, survey: &Survey, out: &mut impl Write) -> Result<(), Failure> {
        let site = |place: usize| {
            let row @ Row { now, before, .. } = &table.rows[place];
            let growth = json::figure(self.by.bytes(now) - self.by.bytes(before));
            let change = survey
                .before
                .as_ref()
                .map(|_| json!({"grew_bytes": growth, "before": json::amounts(before)}));
            json::joined(json::site(table.calls_of(row), now), change.into())
        };
        let more =
            json!({"before": survey.before.as_ref().map(json::sum), "warnings": self.warnings(survey)});
        let sites = table.heaviest(&|it| self.by.bytes(it)).into_iter().map(site);
        json::print_with_sites(json::joined(json::sum(&survey.now), more), sites, out)
    }

    pub fn show(self, survey: &Survey, is_json: bool, out: &mut impl Write) -> Result<(), Failure> {
        let table = Table::of(survey, 1 + usize::from(self.callers), &mut |_| {});
        if is_json {
            self.write_json(&table, survey, out)?;
        } else {
            for sum in survey.before.iter().chain([&survey.now]) {
                writeln!(out, "{}: {}", printable(&sum.name()), summary(sum))?;
            }
            match survey.before {
                Some(_) => self.write_growth(&table, out)?,
                None => self.write_holders(&table, &survey.now, out)?,
            }
            out.flush()?;
        }
        self.warnings(survey).iter().for_each(tell);
        Ok(())
    }
}

fn write_resident(sum: &Sum, out: &mut impl Write) -> io::Result<()> {
    let Some(resident) = sum.resident() else { return Ok(()) };
    let total = resident.total_bytes() as i128;
    writeln!(out, "\nThe heap has {} resident:", bytes(total))?;
    for ((name, meaning), part) in Resident::LEGEND.into_iter().zip(resident.parts()) {
        writeln!(
            out,
            "{:>10} {:>4}  {name:<8}  {meaning}",
            bytes(part as i128),
            percent(part as i128, total)
        )?;
    }
    resident_notes(sum).iter().try_for_each(|note| writeln!(out, "{note}"))
}
