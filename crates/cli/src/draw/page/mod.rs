//! A film as one HTML page that refers to nothing outside itself.

use crate::failure::{Failure, printable};
use crate::read::trace::Kind;
use crate::replay::film::Film;
use base64::prelude::{BASE64_STANDARD, Engine};
use std::fs;
use std::io::Write;
use std::path::Path;

/// Numbers of seven bits a byte, low bits first, in base 64. `film.js` reads them in the same order.
fn pack(numbers: impl Iterator<Item = u64>) -> String {
    let mut bytes = Vec::new();
    for mut number in numbers {
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        bytes.push(number as u8);
    }
    BASE64_STANDARD.encode(bytes)
}

fn data(film: &Film) -> String {
    let mut last_birth = 0;
    let lives = film.lives.iter().flat_map(|life| {
        let flags =
            life.block.header_size << 2 | usize::from(life.is_subject) << 1 | usize::from(life.block.is_free);
        let since = life.born - std::mem::replace(&mut last_birth, life.born);
        [life.block.offset, life.block.size, flags, since, life.died.map_or(0, |died| died - life.born)]
            .map(|number| number as u64)
    });
    let steps = film.steps.iter().flat_map(|step| {
        let [kind, line, size, high, low] = step.operation.map_or([0; 5], |operation| {
            let kind = match operation.kind {
                Kind::Allocate => 1,
                Kind::Resize => 2,
                Kind::Free => 3,
                Kind::Failed => 4,
            };
            let slot = operation.slot();
            [
                kind << 1 | u64::from(slot.is_hex),
                operation.line.into(),
                operation.size() as u64,
                slot.number >> 32,
                slot.number & 0xffff_ffff,
            ]
        });
        [kind, line, size, high, low, step.used as u64, step.largest as u64]
    });
    let json = serde_json::json!({
        "name": printable(&film.name),
        "heapSize": film.heap_size,
        "failure": film.failure.as_ref().map_or("", |(_, text)| text),
        "opening": film.failure.as_ref().map_or(0, |&(step, _)| step),
        "lifeCount": film.lives.len(),
        "lives": pack(lives),
        "stepCount": film.steps.len(),
        "steps": pack(steps),
    });
    // Without this character, no text can end the element that holds it.
    json.to_string().replace('<', "\\u003c")
}

pub fn expect_destination(input: &Path, page: &Path) -> Result<(), Failure> {
    match (fs::canonicalize(input), fs::canonicalize(page)) {
        _ if page == Path::new("-") => Err(Failure::of("snug", "--html needs the name of a file")),
        (Ok(input), Ok(output)) if input == output => {
            Err(Failure::of(page.display(), "the page would replace the input"))
        }
        _ => Ok(()),
    }
}

pub fn save(film: &Film, path: &Path) -> Result<(), Failure> {
    let parts = [
        include_str!("page.html"),
        "<script id=\"film\" type=\"application/json\">",
        &data(film),
        "</script>\n<script>\n",
        include_str!("film.js"),
        include_str!("draw.js"),
        include_str!("player.js"),
        "</script>\n</html>\n",
    ];
    let saved = snugalloc::inspect::replace_file(path, &mut |file| {
        parts.iter().try_for_each(|part| file.write_all(part.as_bytes()))
    });
    saved.map_err(|error| Failure::of(path.display(), format_args!("cannot write the page: {error}")))
}
