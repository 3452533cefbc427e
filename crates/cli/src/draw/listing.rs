//! A profile's call sites as tables in the terminal, or as JSON.

use super::amounts::{bytes, percent, pins_hint, summary};
use super::json;
use crate::failure::{Failure, printable, tell};
use crate::read::profile::{Amounts, HeapProfile};
use crate::sites::{self, Site};
use serde_json::{Value, json};
use snugalloc::Resident;
use std::cmp::Reverse;
use std::collections::BTreeMap;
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

impl Listing {
    pub fn plain(all: bool) -> Self {
        Listing { all, ..Listing::default() }
    }

    fn sites(self, profile: &HeapProfile) -> BTreeMap<Site, Amounts> {
        sites::of(profile, 1 + usize::from(self.callers))
    }

    /// The `rows` that have any weight, heaviest first: the first `most`, under these `headings`.
    fn table<const N: usize>(
        self,
        headings: [&str; N],
        rows: impl Iterator<Item = (i128, [String; N], Site)>,
        most: usize,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let mut rows: Vec<(i128, [String; N], Site)> = rows.filter(|row| row.0 > 0).collect();
        rows.sort_by_key(|row| Reverse(row.0));
        let rest = rows.split_off(if self.all { rows.len() } else { most.min(rows.len()) });
        let width = |column: usize| {
            rows.iter().map(|row| row.1[column].len()).fold(headings[column].len(), usize::max)
        };
        let widths: [usize; N] = std::array::from_fn(width);
        let line = |cells: [&str; N]| -> String {
            cells.iter().zip(widths).map(|(it, width)| format!("{it:>width$}  ")).collect()
        };
        writeln!(out, "\n{}site", line(headings))?;
        for (_, cells, site) in &rows {
            for (depth, call) in site.iter().enumerate() {
                let start = if depth == 0 {
                    line(cells.each_ref().map(|cell| &**cell))
                } else {
                    line([""; N]) + "  from "
                };
                writeln!(out, "{}", format!("{start}{}  {}", call.function, call.place).trim_end())?;
            }
        }
        match rest.len() {
            _ if rows.is_empty() => writeln!(out, "(none)"),
            0 => Ok(()),
            more => writeln!(
                out,
                "and {} at {more} more sites, which --all lists",
                bytes(rest.iter().map(|row| row.0).sum())
            ),
        }
    }

    pub fn show(self, profile: &HeapProfile, out: &mut impl Write) -> Result<(), Failure> {
        let (sites, total) = (self.sites(profile), profile.total());
        writeln!(out, "{}: {}", printable(&profile.name), summary(profile))?;
        if self.by != Order::Pinned {
            let row = |(site, it): (&Site, &Amounts)| {
                let share = percent(self.by.bytes(it), self.by.bytes(&total));
                let cells =
                    [bytes(it.live_bytes), share, it.live_blocks.to_string(), bytes(it.allocated_bytes)];
                (self.by.bytes(it), cells, site.clone())
            };
            self.table(["live", "share", "blocks", "allocated"], sites.iter().map(row), LISTED, out)?;
        }
        if let Some(resident) = profile.notes.resident {
            show_resident(resident, out)?;
        }
        let pinned =
            profile.notes.resident.map_or(total.pinned_bytes, |resident| resident.pinned_bytes as i128);
        if self.by == Order::Pinned || total.pinned_bytes > 0 {
            let row = |(site, it): (&Site, &Amounts)| {
                let (share, blocks) = (percent(it.pinned_bytes, pinned), it.live_blocks.to_string());
                (it.pinned_bytes, [bytes(it.pinned_bytes), share, blocks, bytes(it.live_bytes)], site.clone())
            };
            let most = if self.by == Order::Pinned { LISTED } else { PINNING_LISTED };
            self.table(["pinned", "share", "blocks", "live"], sites.iter().map(row), most, out)?;
        }
        out.flush()?;
        if self.by == Order::Pinned && profile.notes.resident.is_none() && pinned == 0 {
            tell(
                "hint: pins are not measured at the peak, nor after a program was killed. Try --every or --on-signal.",
            );
        }
        profile.hints().into_iter().chain(pins_hint(profile)).for_each(tell);
        Ok(())
    }

    /// Every site that has any weight, heaviest first; or, with a profile from `before`, every site that grew.
    pub fn as_json(self, before: Option<&HeapProfile>, profile: &HeapProfile) -> Value {
        let earlier = before.map(|before| self.sites(before));
        let row = |(site, now): (Site, Amounts)| {
            let Some(earlier) = &earlier else { return (self.by.bytes(&now), json::site(&site, &now)) };
            let then = earlier.get(&site).copied().unwrap_or_default();
            let growth = self.by.bytes(&now) - self.by.bytes(&then);
            let change = json!({"grew_bytes": json::figure(growth), "before": json::amounts(&then)});
            (growth, json::joined(json::site(&site, &now), change))
        };
        let mut rows: Vec<(i128, Value)> =
            self.sites(profile).into_iter().map(row).filter(|row| row.0 > 0).collect();
        rows.sort_by_key(|row| Reverse(row.0));
        profile.hints().into_iter().for_each(tell);
        let sites: Value = rows.into_iter().map(|row| row.1).collect();
        json::joined(json::profile(profile), json!({"before": before.map(json::profile), "sites": sites}))
    }

    pub fn show_growth(
        self,
        [before, after]: [&HeapProfile; 2],
        out: &mut impl Write,
    ) -> Result<(), Failure> {
        for profile in [before, after] {
            writeln!(out, "{}: {}", printable(&profile.name), summary(profile))?;
        }
        let earlier = self.sites(before);
        let row = |(site, now): (Site, Amounts)| {
            let then = earlier.get(&site).copied().unwrap_or_default();
            let [old, new] = [then, now].map(|amounts| self.by.bytes(&amounts));
            let blocks = format!("{:+}", now.live_blocks - then.live_blocks);
            (new - old, [format!("+{}", bytes(new - old)), blocks, bytes(old), bytes(new)], site)
        };
        self.table(
            ["grew", "blocks", "before", "after"],
            self.sites(after).into_iter().map(row),
            LISTED,
            out,
        )?;
        out.flush()?;
        after.hints().into_iter().for_each(tell);
        Ok(())
    }
}

fn show_resident(resident: Resident, out: &mut impl Write) -> io::Result<()> {
    let total = resident.total_bytes() as i128;
    writeln!(out, "\nThe heap has {} resident:", bytes(total))?;
    Resident::LEGEND.into_iter().zip(resident.parts()).try_for_each(|((name, meaning), part)| {
        writeln!(out, "{:>10} {:>4}  {name:<8}  {meaning}", bytes(part as i128), percent(part as i128, total))
    })
}
