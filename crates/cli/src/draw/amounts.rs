//! A profile's figures, for people.

use crate::read::profile::HeapProfile;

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
pub fn summary(profile: &HeapProfile) -> String {
    let (total, moment) = (profile.total(), if profile.notes.is_peak { " at the peak" } else { "" });
    let method = match profile.interval {
        ..=0 => String::new(),
        1 => ", with every block recorded".into(),
        interval => {
            format!(", estimated from a sample about every {}", bytes(interval.into()).replace(".0 ", " "))
        }
    };
    format!("{} live in {} blocks{moment}{method}", bytes(total.live_bytes), total.live_blocks)
}

/// What to do if much is pinned, and the samples do not tell by what.
pub fn pins_hint(profile: &HeapProfile) -> Option<String> {
    let resident = profile.notes.resident?;
    let (pinned, explained) = (resident.pinned_bytes as i128, profile.total().pinned_bytes);
    let is_much = pinned >= 1 << 20 && resident.pinned_bytes >= resident.total_bytes() / 5;
    (is_much && explained < pinned / 2 && profile.interval > 1).then(|| {
        format!(
            "hint: sampled blocks explain {} of the {} that are pinned. A smaller --sample finds rarer survivors.",
            bytes(explained),
            bytes(pinned)
        )
    })
}
