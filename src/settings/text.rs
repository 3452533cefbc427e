//! The names of the settings, and their values as people type them. Nothing here allocates.

use super::Setting;
use crate::os;
use core::ffi::CStr;
use core::time::Duration;

/// A value, or what it must be.
type Reading<T> = Result<T, &'static str>;

pub(super) struct Variable {
    pub(super) name: &'static CStr,
    pub(super) read: fn(&[u8]) -> Reading<Setting>,
}

pub(super) const VARIABLES: [Variable; 6] = [
    Variable { name: c"SNUG_LIMIT", read: |text| limit(text).map(Setting::Limit) },
    Variable { name: c"SNUG_SOFT_LIMIT", read: |text| limit(text).map(Setting::SoftLimit) },
    Variable { name: c"SNUG_PURGE_DELAY", read: |text| delay(text).map(Setting::PurgeDelay) },
    Variable { name: c"SNUG_HUGE_PAGES", read: |text| switch(text).map(Setting::HugePages) },
    Variable { name: c"SNUG_PURGE_THREAD", read: |text| switch(text).map(Setting::PurgeThread) },
    Variable { name: c"SNUG_GUARD", read: |text| rate(text).map(Setting::Guard) },
];

pub(super) fn named(name: &[u8]) -> Option<&'static Variable> {
    VARIABLES.iter().find(|variable| {
        let full = variable.name.to_bytes();
        name.eq_ignore_ascii_case(full)
            || full.strip_prefix(b"SNUG_").is_some_and(|it| name.eq_ignore_ascii_case(it))
    })
}

fn is(text: &[u8], word: &str) -> bool {
    text.trim_ascii().eq_ignore_ascii_case(word.as_bytes())
}

pub(super) fn switch(text: &[u8]) -> Reading<bool> {
    os::switch(text).ok_or("it must be on or off, or 1 or 0")
}

/// A number, with up to six decimals, times what `scale_of` gives for the unit after it. The result is rounded down.
pub(crate) fn quantity(text: &[u8], scale_of: &dyn Fn(&[u8]) -> Option<u64>) -> Option<u64> {
    let text = text.trim_ascii();
    let (number, unit) =
        text.split_at(text.iter().take_while(|it| it.is_ascii_digit() || **it == b'.').count());
    let (mut parts, scale) = (number.splitn(2, |&byte| byte == b'.'), scale_of(unit)?);
    let (whole, decimals) = (parts.next()?, parts.next().unwrap_or_default());
    let value = |digits: &[u8]| {
        let add =
            |sum: u64, &digit: &u8| sum.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into());
        digits.iter().try_fold(0, add)
    };
    (whole.len() + decimals.len() > 0 && decimals.len() <= 6).then_some(())?;
    let fraction = value(decimals)?.checked_mul(scale)? / 10_u64.pow(decimals.len() as u32);
    value(whole)?.checked_mul(scale)?.checked_add(fraction)
}

/// Every unit is a power of 1024, whether it is written `M`, `MB`, `Mi` or `MiB`.
pub(crate) fn bytes_in(unit: &[u8]) -> Option<u64> {
    if is(unit, "") || is(unit, "b") {
        return Some(1);
    }
    let (letter, rest) = unit.trim_ascii().split_first()?;
    let power = b"kmgt".iter().position(|known| known.eq_ignore_ascii_case(letter))?;
    ["", "b", "i", "ib"].iter().any(|end| is(rest, end)).then_some(1024 << (10 * power))
}

pub(crate) fn millis_in(unit: &[u8]) -> Option<u64> {
    const UNITS: [(&str, u64); 5] =
        [("ms", 1), ("s", 1000), ("m", 60_000), ("min", 60_000), ("h", 3_600_000)];
    UNITS.iter().find(|(name, _)| is(unit, name)).map(|&(_, millis)| millis)
}

fn limit_within(text: &[u8], whole: &dyn Fn() -> Option<u64>) -> Reading<usize> {
    /// A smaller number is far more likely to lack its unit than to be meant.
    const LEAST: u64 = 1 << 20;
    const HUNDRED_PERCENT: u64 = 10_000;
    if is(text, "none") || is(text, "max") {
        return Ok(usize::MAX);
    }
    let bytes = match quantity(text, &|unit| is(unit, "%").then_some(HUNDRED_PERCENT / 100)) {
        Some(share @ 1..=HUNDRED_PERCENT) => {
            let whole = whole().ok_or("a share needs Linux, and /proc to tell the cgroup's limit")?;
            Some(whole / HUNDRED_PERCENT * share + whole % HUNDRED_PERCENT * share / HUNDRED_PERCENT)
        }
        _ => quantity(text, &bytes_in),
    };
    let bytes = bytes.filter(|&bytes| bytes >= LEAST).map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
    bytes.ok_or("it must be a size from 1M up, such as 256M; a share, such as 80%; or none")
}

fn limit(text: &[u8]) -> Reading<usize> {
    cfg_select! {
        target_os = "linux" => limit_within(text, &os::cgroup::memory_limit),
        _ => limit_within(text, &|| None),
    }
}

/// A number needs its unit, because other allocators count this time in milliseconds, and most programs in seconds.
fn delay(text: &[u8]) -> Reading<Option<Duration>> {
    match text {
        _ if is(text, "auto") => Ok(None),
        _ if is(text, "0") => Ok(Some(Duration::ZERO)),
        _ if is(text, "never") => Ok(Some(Duration::MAX)),
        _ => quantity(text, &millis_in)
            .map(|millis| Some(Duration::from_millis(millis)))
            .ok_or("it must be 0; a time with its unit, such as 500ms or 30s; never; or auto"),
    }
}

fn rate(text: &[u8]) -> Reading<u32> {
    let number = || str::from_utf8(text.trim_ascii()).ok()?.parse().ok();
    is(text, "off").then_some(0).or_else(number).ok_or("it must be a whole number, such as 200000, or off")
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_shares_as_people_type_them() {
        let read = |text: &str| limit_within(text.as_bytes(), &|| Some(1 << 30)).ok();
        for text in [
            "256M",
            "256m",
            "256MB",
            "256Mi",
            " 256 MiB\r",
            "0.25G",
            ".25g",
            "262144K",
            "268435456",
            "25%",
            "25.0 %",
        ] {
            assert_eq!(read(text), Some(256 << 20), "{text}");
        }
        assert_eq!(
            [read("100%"), read("None"), read("max")],
            [Some(1 << 30), Some(usize::MAX), Some(usize::MAX)]
        );
        for text in [
            "",
            "M",
            "0",
            "256",
            "-1",
            "1,5G",
            "1.2.3G",
            "256Q",
            "256 M B x",
            "1e9",
            "0%",
            "101%",
            "%",
            "99999999999T",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
        assert!(limit_within(b"80%", &|| None).unwrap_err().contains("/proc"));
    }

    #[test]
    fn times_switches_and_rates_as_people_type_them() {
        for text in ["90s", "90000ms", "1.5m", "1.5 min", "0.025H"] {
            assert_eq!(delay(text.as_bytes()), Ok(Some(Duration::from_secs(90))), "{text}");
        }
        assert_eq!(
            [b"0", &b"auto"[..], b"Never"].map(delay),
            [Some(Duration::ZERO), None, Some(Duration::MAX)].map(Ok)
        );
        assert!(["", "10", "-1", "s", "5d"].iter().all(|text| delay(text.as_bytes()).is_err()));
        assert_eq!(
            ["ON", "1", "no", "2"].map(|it| switch(it.as_bytes()).ok()),
            [Some(true), Some(true), Some(false), None]
        );
        assert_eq!(
            ["5000", "off", "1.5", "-1"].map(|it| rate(it.as_bytes()).ok()),
            [Some(5000), Some(0), None, None]
        );
        assert!([&b"SNUG_LIMIT"[..], b"limit", b"snug_soft_limit"].iter().all(|name| named(name).is_some()));
        assert!(named(b"SNUG_").is_none());
    }
}
