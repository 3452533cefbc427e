//! Finding snapshots' JSON in the lines of a capture, among prefixes and messages.

use crate::read::colour::without_source;
use crate::read::remarks::Remarks;

/// The keys of which a snapshot has one each.
const MEMBERS: [&str; 6] =
    ["\"version\"", "\"heap_size\"", "\"regions\"", "\"blocks\"", "\"stats\"", "\"is_consistent\""];
const BLOCK_KEYS: [&str; 2] = ["\"is_free\"", "\"block_header_size\""];
/// Each of the format's keys has one of these.
const KEY_PARTS: [&str; 10] = [
    "version\"",
    "size\"",
    "offset\"",
    "\"is_",
    "bytes\"",
    "block\"",
    "blocks\"",
    "address\"",
    "kind\"",
    "\"resident",
];
/// A prefix has no more brackets and quotes.
const MOST_STARTS: usize = 32;

/// One snapshot's JSON, with an empty line for each that was not its own.
pub struct Draft {
    pub first_line: u32,
    pub text: String,
    pub starts_late: bool,
    last_line: u32,
    /// The brackets that are open.
    open: Vec<u8>,
    /// Which of the `MEMBERS` it has.
    members: [bool; MEMBERS.len()],
    /// The last sign that it has.
    last: u8,
    lines: u64,
}

/// The signs of `text` that are not in strings, or nothing if it is not made of JSON's words.
fn signs(text: &str) -> Option<Vec<u8>> {
    let (mut signs, mut rest) = (Vec::new(), text.trim_start());
    while let Some(&sign) = rest.as_bytes().first() {
        let is_of_word = |it: char| it.is_ascii_alphanumeric() || "+-.".contains(it);
        let len = match sign {
            b'{' | b'}' | b'[' | b']' | b':' | b',' => 1,
            b'"' => {
                let mut is_escaped = false;
                let ends = |it: u8| {
                    let was_escaped = is_escaped;
                    is_escaped = !was_escaped && it == b'\\';
                    !was_escaped && it == b'"'
                };
                rest.bytes().skip(1).position(ends)? + 2
            }
            _ => {
                let word = &rest[..rest.find(|it| !is_of_word(it)).unwrap_or(rest.len())];
                (["true", "false", "null"].contains(&word) || word.parse::<f64>().is_ok())
                    .then_some(word.len())?
            }
        };
        signs.push(sign);
        rest = rest[len..].trim_start();
    }
    Some(signs)
}

fn has_any(text: &str, keys: &[&str]) -> bool {
    keys.iter().any(|key| text.contains(key))
}

/// The end of `line` that belongs to a snapshot, if any seems to.
fn payload(line: &str) -> Option<&str> {
    let is_ours = |text: &str| has_any(text, &BLOCK_KEYS) || has_any(text, &["\"offset\"", "\"heap_size\""]);
    let mut depth = 0_usize;
    for (place, sign) in line.match_indices(['{', '}', '[', ']', '"']).take(MOST_STARTS) {
        let text = line[place..].trim_end();
        let is_in_brackets = depth > 0 && (sign == "]" || sign == "}");
        if let Some(signs) = signs(text).filter(|_| sign != "[" && !is_in_brackets) {
            let is_frame = signs.iter().all(|sign| b"{}[],".contains(sign)) && !text.starts_with("{}");
            let is_whole_object = sign == "{" && text.trim_end_matches(',').ends_with('}');
            let has_key = signs.windows(2).any(|pair| pair == b"\":");
            let is_entry = || is_ours(text) && has_any(text, &["size\"", "_bytes\""]);
            let is_member =
                || has_key && (has_any(text, &KEY_PARTS) || signs.iter().any(|sign| b"{[,".contains(sign)));
            return (if is_whole_object { is_entry() } else { is_frame || is_member() || is_ours(text) })
                .then_some(text);
        }
        // A damaged line is kept, so that it is an error at its place.
        if sign == "{"
            && (text[1..].trim_start().starts_with('"') && is_ours(text) || "{\"offset\"".starts_with(text))
        {
            return Some(text);
        }
        depth = match sign {
            "[" | "{" => depth + 1,
            "]" | "}" => depth.saturating_sub(1),
            _ => depth,
        };
    }
    has_any(line, &BLOCK_KEYS).then_some(line.trim())
}

impl Draft {
    fn new(line: u32, start: &str, starts_late: bool) -> Self {
        let (text, open, members) = (String::new(), Vec::new(), Default::default());
        let mut draft =
            Draft { first_line: line, text, starts_late, last_line: line, open, members, last: 0, lines: 0 };
        draft.add(line, start);
        Draft { lines: 0, ..draft }
    }

    fn add(&mut self, line: u32, text: &str) {
        self.text.extend((self.last_line..line).map(|_| '\n'));
        self.text += text;
        (self.last_line, self.lines) = (line, self.lines + 1);
        MEMBERS.iter().zip(&mut self.members).for_each(|(key, has)| *has |= text.contains(key));
        for sign in signs(text).unwrap_or_default() {
            match sign {
                b'{' | b'[' => self.open.push(sign),
                b'}' | b']' => _ = self.open.pop(),
                _ => {}
            }
            self.last = sign;
        }
    }

    /// Whether a line that starts with `sign` can come next. Other text has brackets too.
    fn may_go_on_with(&self, sign: u8) -> bool {
        let is_due = matches!(self.last, b',' | b':');
        match sign {
            b'}' => self.open.last() == Some(&b'{') && !is_due,
            b']' => self.open.last() == Some(&b'[') && !is_due,
            b'{' => self.last == b':' || self.open.last() == Some(&b'['),
            _ => true,
        }
    }

    fn is_begun_anew_by(&self, text: &str) -> bool {
        MEMBERS.iter().zip(self.members).take(2).any(|(key, has)| has && text.contains(key))
    }

    fn is_snapshot(&self) -> bool {
        self.members[1..].contains(&true) || self.open.len() > 2
    }
}

#[derive(Default)]
pub struct Sieve {
    drafts: Vec<Draft>,
    current: Option<Draft>,
    /// The line of a `{` that stands alone. It counts if a key comes next.
    brace: Option<u32>,
}

impl Sieve {
    /// Takes a line that is not blank.
    pub fn sift(&mut self, line: u32, text: &str, remarks: &mut Remarks) {
        let Some(json) = payload(without_source(text)) else { return remarks.skip(line, text) };
        if self.current.is_none() && json.starts_with(['}', ']']) {
            return remarks.skip(line, text);
        }
        if let Some(stray) = self.brace.take_if(|_| !json.starts_with('"')) {
            remarks.skip(stray, "{");
        }
        if json == "{" {
            self.brace = Some(line);
            return;
        }
        if self.current.as_ref().is_some_and(|draft| draft.is_begun_anew_by(json)) {
            self.close(remarks);
        }
        match (&mut self.current, self.brace.take()) {
            (Some(draft), Some(brace)) if draft.may_go_on_with(b'{') => draft.add(brace, "{"),
            (Some(_), Some(stray)) => remarks.skip(stray, "{"),
            (None, Some(brace)) => self.current = Some(Draft::new(brace, "{", false)),
            _ => {}
        }
        let draft = match &mut self.current {
            Some(draft) if draft.may_go_on_with(json.as_bytes()[0]) || has_any(json, &BLOCK_KEYS) => draft,
            Some(_) => return remarks.skip(line, text),
            None => match Self::start_for(json) {
                Some(start) => self.current.insert(Draft::new(line, start, !start.is_empty())),
                None => return remarks.skip(line, text),
            },
        };
        draft.add(line, json);
        if draft.open.is_empty() {
            self.close(remarks);
        }
    }

    /// What is missing before `json`, if a snapshot can be read from there on.
    fn start_for(json: &str) -> Option<&'static str> {
        match json.as_bytes()[0] {
            b'{' if has_any(json, &MEMBERS) || !json.contains("\"offset\"") => Some(""),
            b'{' if has_any(json, &BLOCK_KEYS) => Some("{\"blocks\":["),
            b'"' if MEMBERS[..4].iter().any(|key| json.starts_with(key)) => Some("{"),
            _ => None,
        }
    }

    fn close(&mut self, remarks: &mut Remarks) {
        match self.current.take() {
            Some(draft) if draft.is_snapshot() => {
                self.drafts.push(Draft { starts_late: draft.starts_late || !draft.members[1], ..draft });
            }
            Some(other) => (0..other.lines).for_each(|_| remarks.skip(other.first_line, &other.text)),
            None => {}
        }
    }

    pub fn finish(mut self, remarks: &mut Remarks) -> Vec<Draft> {
        self.close(remarks);
        self.brace.inspect(|&stray| remarks.skip(stray, "{"));
        self.drafts
    }
}
