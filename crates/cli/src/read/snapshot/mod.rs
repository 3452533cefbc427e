//! Reading a snapshot, or the fullest of those in a serial capture.

mod json;
mod pages;
mod sieve;

pub use json::Saved;
pub use pages::Pages;

use super::colour::plain;
use super::input::Input;
use super::remarks::Remarks;
use crate::failure::Failure;
use json::Source;
use sieve::Sieve;

const MAX_FILE: usize = 2 << 30;

/// The whole file in lower case, with no colours. Only a line feed starts a new line number.
fn text_of(input: &mut Input) -> Result<String, Failure> {
    let (mut text, mut bytes, mut line) = (String::new(), Vec::new(), 1);
    while input.next_line(&mut bytes, MAX_FILE)?.is_some() {
        text.push(if std::mem::replace(&mut line, input.line) == input.line { '\r' } else { '\n' });
        text += &plain(&String::from_utf8_lossy(&bytes));
        if text.len() > MAX_FILE {
            return Err(
                input.failure(format_args!("the file is larger than the limit of {} GiB", MAX_FILE >> 30))
            );
        }
    }
    text.make_ascii_lowercase();
    Ok(text)
}

/// The lines that are not blank, with their numbers.
fn lines(text: &str, first: usize) -> impl Iterator<Item = (u32, &str)> {
    let parts = text
        .split('\n')
        .zip(first as u32..)
        .flat_map(|(line, number)| line.split('\r').map(move |it| (number, it)));
    parts.filter(|(_, line)| !line.trim().is_empty())
}

/// The file's only snapshot, if that is in one piece. It may then be laid out in any way.
fn in_one_piece<'file>(name: &'file str, text: &'file str, remarks: &mut Remarks) -> Option<Source<'file>> {
    (text.matches("\"blocks\"").count() == 1).then_some(())?;
    let starts_line =
        |&(place, _): &(usize, &str)| text[..place].trim_end_matches(' ').ends_with(['\r', '\n']);
    let (before, rest) = text.split_at(text.match_indices('{').find(starts_line)?.0);
    let (json, after) = rest.split_at(json::len_of_first(rest)?);
    let first_line = 1 + before.matches('\n').count();
    let others = lines(before, 1).chain(lines(after, first_line + json.matches('\n').count()));
    others.for_each(|(number, line)| remarks.skip(number, line));
    Some(Source { name, first_line, text: json, starts_late: false })
}

/// The one with the most used bytes. One that is wrong is an error only if none is right.
fn fullest(sources: &[Source<'_>], remarks: &mut Remarks) -> Option<Result<Saved, Failure>> {
    let (mut best, mut failures) = (None::<(usize, Saved, _)>, Vec::new());
    for (place, source) in sources.iter().enumerate() {
        let mut read = source.snapshot();
        // Damage is told of whichever snapshot is drawn, for a damaged heap seldom looks the fullest.
        if let Some(damage) = read.as_mut().ok().and_then(|(_, caveat)| caveat.take_if(|it| it.is_damage)) {
            remarks.warn(damage.line as u32, damage.text);
        }
        match read {
            Ok((new, _))
                if best
                    .as_ref()
                    .is_some_and(|it| it.1.snapshot.stats().used_bytes > new.snapshot.stats().used_bytes) => {
            }
            Ok((new, caveat)) => best = Some((place, new, caveat)),
            Err(failure) => failures.push((source.first_line as u32, failure)),
        }
    }
    let Some((place, snapshot, caveat)) = best else {
        return failures.into_iter().next().map(|it| Err(it.1));
    };
    failures.iter().for_each(|(line, failure)| {
        remarks.warn(*line, format_args!("skipped the snapshot that starts here ({failure})"))
    });
    if sources.len() > 1 {
        let text = format_args!(
            "this is snapshot {} of {}, the largest by its used bytes",
            place + 1,
            sources.len()
        );
        remarks.insist(sources[place].first_line as u32, text);
    }
    caveat.inspect(|caveat| remarks.insist(caveat.line as u32, &caveat.text));
    Some(Ok(snapshot))
}

/// The snapshot, and what there is to say of its file.
pub fn read(mut input: Input) -> Result<(Saved, Remarks), Failure> {
    let (text, name) = (text_of(&mut input)?, &*input.name);
    let (mut remarks, drafts) = (Remarks::about(name), &mut Vec::new());
    let mut sources = Vec::from_iter(in_one_piece(name, &text, &mut remarks));
    if sources.is_empty() {
        let mut sieve = Sieve::default();
        lines(&text, 1).for_each(|(number, line)| sieve.sift(number, line, &mut remarks));
        *drafts = sieve.finish(&mut remarks);
        sources.extend(drafts.iter().map(|it| Source {
            name,
            first_line: it.first_line as usize,
            text: &it.text,
            starts_late: it.starts_late,
        }));
    }
    let line = remarks.first_skipped().map_or(1, |(line, _)| *line);
    let none = || {
        let hint = if input.may_be_dump { ". If it is a dump of RAM, add --elf FIRMWARE" } else { "" };
        let cause = format_args!("this is not a snapshot: no object in it has `heap_size` or `blocks`{hint}");
        Err(Failure::at(name, line, cause))
    };
    Ok((fullest(&sources, &mut remarks).unwrap_or_else(none)?, remarks))
}
