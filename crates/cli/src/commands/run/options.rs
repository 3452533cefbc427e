//! The flags of `snug run`.

use crate::commands::quantity;
use snugalloc::inspect::TraceRing;
use snugalloc::profile::Channel;
use std::ffi::{CStr, OsString};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("file").args(["profile", "snapshot"]).multiple(true))]
#[command(group = clap::ArgGroup::new("again").args(["every", "on_signal"]).multiple(true))]
pub struct Options {
    /// Print the heap's statistics on standard error when the program exits
    #[arg(long)]
    pub(super) stats: bool,
    /// Save a snapshot when the program exits
    #[arg(long, value_name = "FILE")]
    pub(super) snapshot: Option<PathBuf>,
    /// Record every call
    #[arg(long, value_name = "FILE")]
    pub(super) trace: Option<PathBuf>,
    /// Save a heap profile when the program ends, for `snug top`, `snug view` or pprof
    #[arg(long, value_name = "FILE")]
    pub(super) profile: Option<PathBuf>,
    /// The mean bytes between the profile's samples; 1 records every block [default: 512K]
    #[arg(long, value_name = "BYTES", value_parser = interval, requires = "profile")]
    pub(super) sample: Option<usize>,
    /// Also profile the processes that the program forks or starts, one file each, and wait for them
    #[arg(long, requires = "profile")]
    pub(super) children: bool,
    /// Have the profile and the snapshot show the heap as it was at its peak
    #[arg(long, requires = "file")]
    pub(super) at_peak: bool,
    /// Also save them this often, and keep numbered copies
    #[arg(long, value_name = "SECONDS", value_parser = period, requires = "file")]
    pub(super) every: Option<Duration>,
    /// Also save them when snug or the program gets this signal, such as USR2, and keep numbered copies
    #[arg(long, value_name = "SIGNAL", value_parser = signal, requires = "file")]
    pub(super) on_signal: Option<i32>,
    /// Keep only the last so many numbered copies
    #[arg(long, value_name = "COUNT", requires = "again")]
    pub(super) keep: Option<usize>,
    /// Give about one block in N guard pages, and report a use after free or an overrun; 200000 suits production
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) guard: Option<u32>,
    /// The path of libsnug.so [default: $SNUG_LIBRARY, or one beside snug or in ../lib, or the built-in one]
    #[arg(long, value_name = "FILE")]
    pub(super) library: Option<PathBuf>,
    #[arg(long, hide = true)]
    pub(super) reporting: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    pub(super) command: Vec<OsString>,
}

impl Options {
    pub(super) fn wants_reports(&self) -> bool {
        self.stats || self.snapshot.is_some() || self.trace.is_some() || self.profile.is_some()
    }

    pub(super) fn will_ask(&self) -> bool {
        self.every.is_some() || self.on_signal.is_some()
    }

    pub(super) fn needs_channel(&self) -> bool {
        self.profile.is_some() || self.at_peak || self.will_ask()
    }

    /// Those that not every library reads, of the environment variables that these flags need.
    pub(super) fn variables(&self) -> Vec<&'static CStr> {
        let needs = [
            (self.needs_channel(), Channel::VARIABLE),
            (self.trace.is_some(), TraceRing::VARIABLE),
            (self.guard.is_some(), c"SNUG_GUARD"),
        ];
        needs.into_iter().filter_map(|(is_needed, variable)| is_needed.then_some(variable)).collect()
    }
}

fn interval(text: &str) -> Result<usize, String> {
    let bytes = NonZeroUsize::new(quantity::heap_size(text)?);
    bytes.map(NonZeroUsize::get).ok_or("it must be at least 1, which records every block".into())
}

/// Reads `30`, `0.5`, `30s`, `500ms`, `5m` or `1h`.
fn period(text: &str) -> Result<Duration, String> {
    const UNITS: [(&str, f64); 6] =
        [("", 1.0), ("s", 1.0), ("ms", 0.001), ("m", 60.0), ("min", 60.0), ("h", 3600.0)];
    const YEAR: f64 = 366.0 * 86400.0;
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = UNITS.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
    let seconds = number.trim().parse::<f64>().ok().zip(unit).map(|(number, (_, seconds))| number * seconds);
    let seconds = seconds.filter(|seconds| (0.01..=YEAR).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("not a time from 10ms to a year, such as 30, 0.5 or 5m".into())
}

fn signal(text: &str) -> Result<i32, &'static str> {
    snugalloc::profile::signal_named(text.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_as_people_type_them() {
        assert_eq!(["90", "90s", "1.5m", "90000 MS"].map(period), [const { Ok(Duration::from_secs(90)) }; 4]);
        assert!(["", "0", "-1", "nan", "1e99", "5d"].into_iter().all(|text| period(text).is_err()));
    }
}
