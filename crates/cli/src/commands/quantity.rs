//! Sizes and addresses in flags.

use crate::replay::MAX_HEAP;

/// Reads `8192`, `8,192`, `0x2000`, `8K`, `8 KiB` or `1.5MB`. Every unit is a power of 1024.
pub fn heap_size(text: &str) -> Result<usize, String> {
    let text: String = text
        .chars()
        .filter(|&letter| !letter.is_whitespace() && letter != '_')
        .collect::<String>()
        .to_lowercase();
    let bytes = text
        .strip_prefix("0x")
        .map_or_else(|| decimal(&text), |digits| u128::from_str_radix(digits, 16).ok());
    let bytes = bytes.ok_or("not a whole number of bytes, such as 8192, 0x2000, 8K or 1.5MiB")?;
    usize::try_from(bytes)
        .ok()
        .filter(|&bytes| bytes as u64 <= MAX_HEAP)
        .ok_or(format!("above the limit of {} GiB", MAX_HEAP >> 30))
}

/// Reads `0x2000_0000`, or the same in decimal.
pub fn address(text: &str) -> Result<u64, String> {
    let text = text.trim().replace('_', "").to_lowercase();
    let number =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
    number.map_err(|_| "not an address, such as 0x20000000".into())
}

fn decimal(text: &str) -> Option<u128> {
    let (number, unit) =
        text.split_at(text.find(|letter: char| letter.is_alphabetic()).unwrap_or(text.len()));
    let power = ["", "k", "m", "g", "t"].iter().position(|prefix| {
        unit.strip_prefix(prefix)
            .is_some_and(|rest| ["", "b", "bytes"].contains(&rest) || (rest == "ib" && !prefix.is_empty()))
    })?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    // A comma that does not set off three digits may be meant as a decimal point.
    let digits =
        whole.split(',').skip(1).all(|group| group.len() == 3).then(|| whole.replace(',', "") + fraction)?;
    let scaled = digits.parse::<u128>().ok()?.checked_mul(1 << (10 * power))?;
    let divisor = 10_u128.checked_pow(fraction.len() as u32)?;
    (power > 0 || scaled.is_multiple_of(divisor)).then_some(scaled / divisor)
}

#[cfg(test)]
mod tests {
    use super::heap_size;

    #[test]
    fn sizes_as_people_type_them() {
        for text in [
            "8192",
            "8,192",
            "8_192",
            "0x2000",
            "0X2000",
            "8K",
            "8k",
            "8KB",
            "8 KiB",
            "8KIB",
            "8192B",
            "8.0K",
            " 8192 bytes",
        ] {
            assert_eq!(heap_size(text), Ok(8192), "{text}");
        }
        assert_eq!(heap_size("1.5M"), Ok(3 << 19));
        for text in [
            "",
            "K",
            "-1",
            "8Q",
            "1.5",
            "1,5M",
            "8ib",
            "1e3",
            "65G",
            "99999999999999999999999999999999999999999",
        ] {
            assert!(heap_size(text).is_err(), "{text}");
        }
    }
}
