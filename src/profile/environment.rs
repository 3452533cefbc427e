//! The variables that have the C library take a profile with no `snug run`. Nothing here allocates.

use super::channel::Wishes;
use crate::hosted::SnugAlloc;
use crate::settings::environment::value_of;
use crate::settings::text::{bytes_in, millis_in, quantity};
use core::time::Duration;

/// The others cannot be caught, tell of a fault, or serve job control.
const SIGNALS: [(&str, i32); 9] = [
    ("USR1", libc::SIGUSR1),
    ("USR2", libc::SIGUSR2),
    ("HUP", libc::SIGHUP),
    ("INT", libc::SIGINT),
    ("QUIT", libc::SIGQUIT),
    ("TERM", libc::SIGTERM),
    ("URG", libc::SIGURG),
    ("PROF", libc::SIGPROF),
    ("WINCH", libc::SIGWINCH),
];

/// Reads `USR2`, `sigusr2` or `12`, for a signal that may ask for a report.
///
/// # Errors
/// It is no such signal.
pub fn signal_named(text: &[u8]) -> Result<i32, &'static str> {
    let text = text.trim_ascii();
    let name =
        text.split_at_checked(3).filter(|it| it.0.eq_ignore_ascii_case(b"SIG")).map_or(text, |it| it.1);
    let number = str::from_utf8(name).ok().and_then(|digits| digits.parse().ok());
    let known = SIGNALS
        .into_iter()
        .find(|&(known, its)| name.eq_ignore_ascii_case(known.as_bytes()) || number == Some(its));
    (known
        .map(|(_, number)| number)
        .or(number.filter(|it| (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(it))))
    .ok_or(
        "it must be USR1, USR2, HUP, INT, QUIT, TERM, URG, PROF, WINCH, or the number of a real-time signal",
    )
}

fn interval(text: &[u8]) -> Result<usize, &'static str> {
    let bytes = quantity(text, &bytes_in).filter(|&bytes| bytes > 0);
    bytes.map(|bytes| bytes as usize).ok_or("it must be a size such as 512K, or 1 for every block")
}

/// A number alone is seconds, as for `snug run --every`.
fn period(text: &[u8]) -> Result<Duration, &'static str> {
    const YEAR_MS: u64 = 366 * 86_400_000;
    let millis = quantity(text, &|unit| millis_in(if unit.is_empty() { b"s" } else { unit }));
    let millis = millis.filter(|millis| (10..=YEAR_MS).contains(millis));
    millis.map(Duration::from_millis).ok_or("it must be a time from 10ms to a year, such as 30s or 5m")
}

fn count(text: &[u8]) -> Result<usize, &'static str> {
    str::from_utf8(text.trim_ascii()).ok().and_then(|it| it.parse().ok()).ok_or("it must be a whole number")
}

/// What the variables beside `SNUG_PROFILE` ask for.
#[derive(Clone, Copy, Debug)]
pub struct Standalone {
    /// For a channel that nobody shares.
    pub wishes: Wishes,
    /// How often a profile is saved.
    pub every: Option<Duration>,
    /// How many numbered copies stay.
    pub keep: Option<usize>,
}

impl Standalone {
    /// A bad value gets a line on standard error, and the default.
    #[must_use]
    pub fn read() -> Self {
        let (every, signal) =
            (value_of(c"SNUG_PROFILE_EVERY", period), value_of(c"SNUG_PROFILE_SIGNAL", signal_named));
        let wishes = Wishes {
            interval: value_of(c"SNUG_PROFILE_SAMPLE", interval).unwrap_or(SnugAlloc::DEFAULT_SAMPLE_BYTES),
            is_at_peak: false,
            will_ask: every.is_some() || signal.is_some(),
            signal: signal.unwrap_or(0),
        };
        Standalone { wishes, every, keep: value_of(c"SNUG_PROFILE_KEEP", count) }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn values_as_people_type_them() {
        assert_eq!(
            ["90", "90s", "1.5m", "90000 MS"].map(|it| period(it.as_bytes())),
            [Ok(Duration::from_secs(90)); 4]
        );
        assert!(
            ["", "0", "-1", "nan", "1e99", "5d", "9000h"].iter().all(|it| period(it.as_bytes()).is_err())
        );
        assert_eq!(["USR2", " sigusr2", "12"].map(|it| signal_named(it.as_bytes())), [Ok(libc::SIGUSR2); 3]);
        assert!(
            ["", "KILL", "9", "SEGV", "0", "32", "65"].iter().all(|it| signal_named(it.as_bytes()).is_err())
        );
        assert_eq!(
            ["16K", "16384", "0", "big"].map(|it| interval(it.as_bytes()).ok()),
            [Some(16384), Some(16384), None, None]
        );
    }
}
