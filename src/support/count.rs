//! A number with its noun, as in "1 block" and "2 blocks".

use core::fmt::{self, Display};

/// `noun` is singular, and is one whose plural adds `s`, or `es` after an `s`. Not public API: the program `snug` shares it.
pub fn count(number: impl Display + TryInto<u8> + Copy, noun: &str) -> impl Display {
    let is_one = matches!(number.try_into(), Ok(1));
    let ending = if is_one {
        ""
    } else if noun.ends_with('s') {
        "es"
    } else {
        "s"
    };
    fmt::from_fn(move |out| write!(out, "{number} {noun}{ending}"))
}
