//! Finding the recorder's text in a line of a capture, among prefixes, messages and damage.

use super::mark::{Found, Mark};
use super::syntax::{self, Mistake, Slot, Statement};
use crate::failure::excerpt;
use crate::read::colour::{plain, without_source};

/// More than any operation has, with its spaces.
const LONGEST: usize = 200;
/// Words that end in an operation's letter and often stand before an address; and the ends of more such.
const WORDS: [&str; 9] = ["pointer", "data", "dma", "of", "for", "lr", "ra", "error", "self"];
const ENDS: [&str; 5] = ["addr", "ptr", "hdr", "buffer", "buf"];

/// What stands before an operation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lead {
    Nothing,
    Prefix,
    /// What makes it doubtful: a word, of which its letter may only be the end, or the sign of a comment.
    Word,
}

#[derive(Debug, PartialEq)]
pub enum Finding {
    /// The line with which a recorder begins a run, and its version.
    Header(u64),
    /// A comment that states a version in other words.
    Version(u64),
    Marked(Statement, Mark),
    Unmarked(Statement, Lead),
    /// It was an operation, in all likelihood.
    Damaged(Mistake),
    /// It may have been one.
    Suspect,
    /// The application's, or the terminal's.
    Other,
}

#[derive(Default)]
pub struct Sieve {
    /// The slot of the latest operation, which shows what the others look like.
    latest: Option<Slot>,
}

fn starts_as_number(word: &str) -> bool {
    word.trim_start_matches('-').starts_with(|it: char| it.is_ascii_digit())
}

/// The places of the letters that a space follows, and of the signs that begin comments.
fn starts(text: &str) -> impl DoubleEndedIterator<Item = usize> {
    let bytes = text.as_bytes();
    (0..bytes.len()).filter(|&place| match bytes[place].to_ascii_lowercase() {
        b'a' | b'r' | b'f' => bytes.get(place + 1).is_none_or(u8::is_ascii_whitespace),
        other => other == b'#',
    })
}

fn is_of_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// The places of the operations' letters that are no part of a word.
fn letters(text: &str) -> impl Iterator<Item = usize> {
    starts(text).filter(|&start| !text[start..].starts_with('#') && !text[..start].ends_with(is_of_word))
}

/// Whether `word`, which ends in an operation's letter, is likelier to be whole: a common one, or a number in hex.
fn is_whole_word(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    let is_number =
        word.starts_with("0x") || (word.len() >= 8 && word.bytes().all(|it| it.is_ascii_hexdigit()));
    is_number || WORDS.contains(&&*word) || ENDS.iter().any(|end| word.ends_with(end))
}

/// `text` without what a logger puts after a message: its place in the source, fields, or the end of a quotation.
fn without_suffix(text: &str) -> &str {
    let text = &text[..text.floor_char_boundary(LONGEST)];
    let text =
        text.split_once('=').and_then(|(front, _)| front.rsplit_once(' ')).map_or(text, |(front, _)| front);
    let is_suffix = |&(place, sign): &(usize, char)| {
        "\"'\\".contains(sign) || ("([{<@|\u{2514}".contains(sign) && text[..place].ends_with(' '))
    };
    &text[..text.char_indices().find(is_suffix).map_or(text.len(), |(place, _)| place)]
}

/// The place and the version of a header in `text`. Ours is also known with other text after it, or with no start.
fn header(text: &str) -> Option<(usize, u64)> {
    let whole = text.match_indices('#').find_map(|(place, _)| {
        let mut words = without_suffix(&text[place + 1..]).split_whitespace();
        let mut is_next = |word: &str| words.next().is_some_and(|it| it.eq_ignore_ascii_case(word));
        (is_next("snugalloc") && is_next("trace")).then_some(())?;
        let last = words.next()?;
        let (digits, glued) = last.split_at(last.find(|it: char| !it.is_ascii_digit()).unwrap_or(last.len()));
        let is_alone = !digits.is_empty() && glued.is_empty() && words.next().is_none();
        (is_alone || digits == "1").then(|| (place, digits.parse().unwrap_or(u64::MAX)))
    });
    let end = || text.trim_end().strip_suffix("alloc trace 1").filter(|front| !front.starts_with("# "));
    whole.or_else(|| end().map(|front| (front.len(), 1)))
}

/// Whether `line`, which has no colours, could be the end of an operation.
pub fn is_fragment(line: &str) -> bool {
    let is_ours = |it: char| it.is_ascii_hexdigit() || " xX".contains(it);
    let has_its_start = ["a 0x", "f 0x"].iter().any(|start| line.to_ascii_lowercase().starts_with(start));
    line.chars().all(is_ours) && line.contains(|it: char| it.is_ascii_digit()) && !has_its_start
}

impl Sieve {
    /// Adds what `line` has to `findings`, in order. A blank line or a comment has nothing.
    pub fn sift(&mut self, line: &str, findings: &mut Vec<Finding>) {
        if !line.contains('#')
            && let Ok(statement) = syntax::parse(line)
        {
            return findings.extend(self.whole(statement));
        }
        let line = plain(line);
        let mut rest = &*line;
        while let Some(found) = Found::first(rest) {
            let (text, end) = (rest, found.place.end);
            self.sift_marked(text, found, findings);
            rest = &text[end..];
        }
        if rest.len() == line.len() {
            self.sift_unmarked(rest, findings);
        } else {
            self.sift_remains(rest, findings);
        }
    }

    fn sift_marked(&mut self, text: &str, found: Found, findings: &mut Vec<Finding>) {
        let body = &text[..found.place.start];
        let mut near = starts(body).rev().take_while(|start| body.len() - start <= LONGEST);
        let start = near.find(|&start| found.vouches_for(text, start));
        match start.map(|start| (&body[..start], syntax::parse(&body[start..]))) {
            Some((front, _)) if front.trim() == "#" => findings.push(Finding::Suspect),
            Some((_, Ok(Statement::Blank | Statement::Comment(_)))) => findings.push(Finding::Suspect),
            Some((front, Ok(statement))) => {
                self.sift_remains(front, findings);
                self.note(statement);
                findings.push(Finding::Marked(statement, found.mark));
            }
            Some((_, Err(mistake))) => findings.push(Finding::Damaged(mistake)),
            None => findings
                .push(Finding::Damaged(Mistake::garbled("the line does not match its checksum".into()))),
        }
    }

    /// Text beside a header or a marked operation is usually a prefix, but may be another line that has lost its end.
    fn sift_remains(&mut self, text: &str, findings: &mut Vec<Finding>) {
        if let Some((place, version)) = header(text) {
            self.sift_remains(&text[..place], findings);
            findings.push(Finding::Header(version));
        } else if self.damage(text).is_some() {
            findings.push(Finding::Damaged(Mistake::garbled("the line breaks off".into())));
        }
    }

    fn sift_unmarked(&mut self, text: &str, findings: &mut Vec<Finding>) {
        if header(text).is_some() {
            return self.sift_remains(text, findings);
        }
        // A progress bar or a prefix may start as a comment does.
        let may_be_prefix = text
            .strip_prefix('#')
            .is_some_and(|it| it.starts_with(|it: char| it == '#' || it.is_ascii_digit()));
        let has_address = |start: usize| {
            self.operation_at(text, start).is_some_and(|it| it.1.slot().is_some_and(Slot::is_address))
        };
        if !(may_be_prefix && starts(text).any(has_address))
            && let Ok(statement) = syntax::parse(text)
        {
            let has_broken_mark =
                text.starts_with("# failed ") && (text.contains('~') || text[1..].contains('#'));
            findings.extend(has_broken_mark.then_some(Finding::Suspect));
            return findings.extend(self.whole(statement));
        }
        let Some((front, statement, lead)) = starts(text).find_map(|start| self.operation_at(text, start))
        else {
            let other = || if self.is_suspect(text) { Finding::Suspect } else { Finding::Other };
            return findings.push(self.damage(text).map_or_else(other, Finding::Damaged));
        };
        if self.damage(front).is_some() {
            let cause = format!("{} runs into another operation", excerpt(front.trim()));
            return findings.push(Finding::Damaged(Mistake::garbled(cause)));
        }
        if lead != Lead::Word {
            self.note(statement);
        }
        findings.push(Finding::Unmarked(statement, lead));
    }

    /// The finding for a line that the format allows as it is.
    fn whole(&mut self, statement: Statement) -> Option<Finding> {
        self.note(statement);
        match statement {
            Statement::Blank | Statement::Comment(None) => None,
            Statement::Comment(Some(version)) => Some(Finding::Version(version)),
            _ => Some(Finding::Unmarked(statement, Lead::Nothing)),
        }
    }

    fn note(&mut self, statement: Statement) {
        self.latest = statement.slot().or(self.latest);
    }

    fn has_addresses(&self) -> bool {
        self.latest.is_some_and(Slot::is_address)
    }

    /// The operation that takes `text` from `start` on, and what stands before it.
    fn operation_at<'text>(&self, text: &'text str, start: usize) -> Option<(&'text str, Statement, Lead)> {
        let (front, back) = text.split_at(start);
        let statement = syntax::parse(without_suffix(back)).ok()?;
        let Some(slot) = statement.slot() else {
            return matches!(statement, Statement::Failed { .. }).then_some((front, statement, Lead::Prefix));
        };
        let word = &text[front.trim_end_matches(is_of_word).len()..=start];
        let lead = if word.len() > 1 || text.starts_with('#') { Lead::Word } else { Lead::Prefix };
        let is_commented_out =
            !slot.is_address() && front.trim_end().ends_with('#') || ["//", ";"].contains(&front.trim());
        // A recorder writes small letters, and its sizes in decimal.
        let is_shouted =
            back.starts_with(char::is_uppercase) && text.contains(|it: char| it.is_lowercase() && it != 'x');
        let has_hex_size =
            without_suffix(back).split_whitespace().nth(2).is_some_and(|size| size.starts_with("0x"));
        let is_out_of_style = is_shouted || has_hex_size || (self.has_addresses() && !slot.is_address());
        // Small numbers follow all kinds of words, so those could only be resizes and frees by chance.
        let is_chance =
            lead == Lead::Word && !slot.is_address() && !matches!(statement, Statement::Allocate { .. });
        let is_other_text = is_commented_out || is_out_of_style || is_chance || is_whole_word(word);
        (!is_other_text).then_some((front, statement, lead))
    }

    /// Whether `word` starts as the heap's addresses do, and is about as long, unless the line `ends` in it.
    fn is_in_heap(&self, word: &str, ends: bool) -> bool {
        let Some(latest) = self.latest else { return word.starts_with("0x") && word.len() > 6 };
        let known = latest.to_string();
        let is_alike = word.len() >= 2
            && word.bytes().zip(known.bytes()).take(4).all(|(a, b)| a.eq_ignore_ascii_case(&b));
        latest.is_address() && is_alike && (ends || word.len() + 1 >= known.len())
    }

    /// Whether these `fields` start with a block of the heap, and do not go on as a sentence.
    fn is_about_block(&self, fields: &str) -> bool {
        let mut words = without_suffix(fields).split_whitespace();
        let (slot, next) = (words.next().unwrap_or_default(), words.next());
        let is_word = |word: &str| word.len() > 1 && word.chars().all(char::is_alphabetic);
        self.is_in_heap(slot, next.is_none()) && !next.is_some_and(is_word)
    }

    /// What is wrong with `text`, if it is much like an operation.
    fn damage(&self, text: &str) -> Option<Mistake> {
        let mistake = |text: &str| {
            syntax::parse(text)
                .err()
                .unwrap_or_else(|| Mistake::garbled("the operation is out of place".into()))
        };
        let code = text.split('#').next().unwrap_or_default();
        let mut words = code.split_whitespace();
        let (first, fields) = (words.next()?, words.collect::<Vec<&str>>());
        let numbers = fields.iter().filter(|field| starts_as_number(field)).count();
        let is_letter = |letters: &str| first.len() == 1 && letters.contains(&first.to_ascii_lowercase());
        let is_in_style = !self.has_addresses() || fields.first().is_some_and(|slot| slot.starts_with("0x"));
        let has_bad_field = is_letter("arf") && 2 * numbers >= fields.len() && is_in_style;
        let has_bad_letter = is_letter("bcdeghijklmnopqstuvwxyz")
            && (1..=3).contains(&numbers)
            && numbers == fields.len()
            && !self.has_addresses();
        if has_bad_field || has_bad_letter {
            return Some(mistake(text));
        }
        let start = letters(text).find(|&start| self.is_about_block(&text[start + 1..]))?;
        Some(mistake(without_suffix(&text[start..])))
    }

    /// Whether `text` has some of an operation's looks.
    fn is_suspect(&self, text: &str) -> bool {
        let words: Vec<&str> = without_source(text).split_whitespace().collect();
        let is_letter = |word: &str| ["a", "r", "f"].iter().any(|letter| word.eq_ignore_ascii_case(letter));
        let starts_as_one = letters(text).any(|start| starts_as_number(text[start + 1..].trim_start()));
        let is_short_one = words.len() <= 4 && words.first().is_some_and(|first| is_letter(first));
        let has_its_fields = words.iter().rev().take(3).enumerate().any(|(after, word)| {
            let address = word.find("0x").map(|place| &word[place..]).filter(|it| !it.contains("\","));
            let is_last_of_line = || words[words.len() - after..].iter().all(|word| starts_as_number(word));
            address.is_some_and(|address| self.is_in_heap(address, after == 0)) && is_last_of_line()
        });
        let ends_as_one = matches!(words[..], [.., letter, slot, size, align]
            if is_letter(letter) && !starts_as_number(slot) && starts_as_number(size) && starts_as_number(align));
        let is_misspelt = || {
            let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty()).peekable();
            let name = words.next().unwrap_or_default();
            let has_letter = name.starts_with(['a', 'r', 'f']) || name.ends_with(['a', 'r', 'f']);
            !self.has_addresses() && has_letter && words.peek().is_some() && words.all(starts_as_number)
        };
        starts_as_one || is_misspelt() || is_short_one || has_its_fields || ends_as_one || is_fragment(text)
    }
}
