//! A profile's figures, and what there is to say of them, for the terminal and the page alike.

use crate::sites::survey::{Sum, Survey};
use snugalloc::inspect::count;
use std::collections::HashSet;

/// Such as `512 B` or `1.5 MiB`.
pub fn bytes(count: i128) -> String {
    let (mut amount, mut units) = (count as f64, ["KiB", "MiB", "GiB", "TiB", "PiB"].into_iter());
    let mut text = format!("{count} B");
    while let Some(unit) = units.next().filter(|_| amount.abs() >= 1023.95) {
        amount /= 1024.0;
        text = format!("{amount:.1} {unit}");
    }
    text
}

pub fn percent(part: i128, whole: i128) -> String {
    format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// What is live, when, and how sure that is.
pub fn summary(sum: &Sum) -> String {
    let moment = match sum.0.len() {
        _ if !sum.is_peak() => "",
        1 => " at the peak",
        _ => " at their peaks",
    };
    let method = match sum.interval() {
        ..=0 => String::new(),
        1 => ", with every block recorded".into(),
        interval => {
            format!(", estimated from a sample about every {}", bytes(interval.into()).replace(".0 ", " "))
        }
    };
    format!(
        "{} live in {}{moment}{method}",
        bytes(sum.total().live_bytes),
        count(sum.total().live_blocks, "block")
    )
}

/// Why the parts of resident memory do not simply repeat the profile's figures.
pub fn resident_notes(sum: &Sum) -> Vec<String> {
    /// An estimate seldom misses by more standard errors.
    const ERRORS: f64 = 4.0;
    let (Some(resident), all) = (sum.resident(), sum.0.len()) else { return Vec::new() };
    let measured = sum.0.iter().filter(|profile| profile.notes.resident.is_some()).count();
    if measured < all {
        let processes = count(measured, "process");
        return vec![format!(
            "That is only {processes} of {all}. The others did not report their memory, as they do at `exit`."
        )];
    }
    let (asked, found) = (sum.total().live_bytes, resident.live_bytes as i128);
    let error = if sum.interval() > 1 {
        ERRORS * (asked.max(found) as f64 * sum.interval() as f64).sqrt()
    } else {
        0.0
    };
    let cause = match found < asked {
        _ if (asked - found).abs() as f64 <= error => "their sum is an estimate",
        true => "pages that were never written take no memory",
        false => "no site has the blocks from before its profile began",
    };
    let live = format!("Live is {} here, and {} at the sites: {cause}.", bytes(found), bytes(asked));
    let shared = "A page that several processes share counts in each.".into();
    [(all > 1).then_some(shared), (bytes(asked) != bytes(found)).then_some(live)]
        .into_iter()
        .flatten()
        .collect()
}

/// What to do if much is pinned, and the samples do not tell by what.
fn pins_hint(sum: &Sum) -> Option<String> {
    let resident = sum.resident()?;
    let (pinned, explained) = (resident.pinned_bytes as i128, sum.total().pinned_bytes);
    let is_much = pinned >= 1 << 20 && resident.pinned_bytes >= resident.total_bytes() / 5;
    (is_much && explained < pinned / 2 && sum.interval() > 1).then(|| {
        format!(
            "hint: sampled blocks explain {} of the {} that are pinned. A smaller `--sample` finds rarer survivors.",
            bytes(explained),
            bytes(pinned)
        )
    })
}

/// Why nothing is said to be pinned, if that was not measured.
pub fn no_pins(survey: &Survey) -> Option<&'static str> {
    let hint = "hint: pins are not measured at the peak, after a program was killed, or in a running child. Try `--every` or `--on-signal`.";
    survey.before.iter().chain([&survey.now]).any(|sum| !sum.has_pins()).then_some(hint)
}

/// The warnings and hints that hold by any measure. Each comes once.
pub fn warnings(survey: &Survey) -> Vec<String> {
    let (Sum(now), mut seen) = (&survey.now, HashSet::new());
    let all = survey.before.iter().flat_map(|sum| &sum.0).chain(now);
    // Among several profiles, one with no samples is that of a script which only started the others, and gets no hint.
    let is_empty = now.iter().all(|profile| profile.stacks.is_empty());
    let hints =
        all.filter(|profile| is_empty || !profile.stacks.is_empty()).flat_map(|profile| profile.hints());
    let pins = pins_hint(&survey.now).filter(|_| survey.before.is_none());
    survey
        .warnings
        .iter()
        .cloned()
        .chain(hints)
        .chain(pins)
        .filter(|text| seen.insert(text.clone()))
        .collect()
}
