//! Runs the suites that are named, and prints each one's tables as Markdown.

use compare::{fixed, preloaded, processes, profiles, recording, serving, sweep};
use std::process::ExitCode;

const SUITES: [(&str, fn()); 21] = [
    ("space", fixed::space),
    ("speed", fixed::speed),
    ("aligned", fixed::aligned),
    ("holes", fixed::holes),
    ("latency", fixed::latency),
    ("locked", fixed::locked),
    ("hosted", processes::hosted),
    ("unseen", processes::unseen),
    ("tenfold", processes::tenfold),
    ("threads", processes::threads),
    ("musl", processes::musl),
    ("preload", preloaded::preload),
    ("shapes", preloaded::shapes),
    ("sweep", sweep::sweep),
    ("patterns", preloaded::patterns),
    ("calls", preloaded::calls),
    ("profiles", profiles::profiles),
    ("recording", recording::recording),
    ("settings", serving::settings),
    ("serving", serving::serving),
    ("compaction", serving::compaction),
];

fn main() -> ExitCode {
    let suite = |name: String| SUITES.iter().find(|suite| suite.0 == name).map(|suite| suite.1);
    match std::env::args().skip(1).map(suite).collect::<Option<Vec<fn()>>>() {
        Some(suites) if !suites.is_empty() => suites.iter().for_each(|run| run()),
        _ => {
            eprintln!(
                "usage: scripts/compare [--hardened] SUITE...\nsuites: {}",
                SUITES.map(|suite| suite.0).join(" ")
            );
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
