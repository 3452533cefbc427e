//! Taking out of a line what a logger or a terminal has added.

use std::borrow::Cow;

/// The ways in which monitors and logs spell the escape character, when they do not pass it on.
const SPELLINGS: [&str; 8] = ["\u{241b}", "^[", "\\x1b", "\\e", "\\033", "\\u001b", "#033", "<0x1b>"];

/// What follows the code that `text` starts with, if it does. A return that is spelt out counts as one.
fn after_code(text: &str) -> Option<&str> {
    fn after_numbers(text: &str) -> Option<&str> {
        Some(text.strip_prefix('[')?.trim_start_matches(|it| matches!(it, '0'..='9' | ';' | ':' | '?')))
    }
    if text == "^M" || text == "#015" {
        return Some("");
    }
    if let Some(code) = text.strip_prefix('\x1b') {
        let after_command = || after_numbers(code)?.strip_prefix(|it: char| it.is_ascii_alphabetic());
        return code.strip_prefix("(B").or_else(after_command);
    }
    // The character may also have been dropped.
    let code = SPELLINGS.iter().find_map(|spelling| text.strip_prefix(spelling)).unwrap_or(text);
    after_numbers(code)
        .filter(|rest| code.len() - rest.len() > 1 || code.len() < text.len())?
        .strip_prefix('m')
}

/// `line` with no colour or cursor codes, and with a space for each other control character and each byte of noise.
pub fn plain(line: &str) -> Cow<'_, str> {
    let may_start_code = |it: char| it.is_control() || "\u{241b}\u{feff}\u{fffd}^\\#<[".contains(it);
    let (mut kept, mut rest, mut searched) = (String::new(), line, 0);
    while let Some(place) = rest[searched..].find(may_start_code).map(|place| searched + place) {
        let (front, back) = rest.split_at(place);
        let after_noise =
            back.strip_prefix(|it: char| it.is_control() || matches!(it, '\u{feff}' | '\u{fffd}'));
        match (after_code(back), after_noise) {
            (Some(after), _) => (kept, rest, searched) = (kept + front, after, 0),
            (None, Some(after)) => (kept, rest, searched) = (kept + front + " ", after, 0),
            (None, None) => searched = place + back.chars().next().map_or(1, char::len_utf8),
        }
    }
    if rest.len() == line.len() { line.into() } else { (kept + rest).into() }
}

/// `line` without the place in the source that some loggers put after it, in brackets.
pub fn without_source(line: &str) -> &str {
    line.trim_end()
        .strip_suffix(')')
        .and_then(|line| line.rsplit_once(" ("))
        .map_or(line, |(message, _)| message)
}
