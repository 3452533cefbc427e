//! A film as a page that plays it.

use super::file;
use crate::failure::{Failure, printable};
use crate::read::trace::Kind;
use crate::replay::film::Film;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use snugalloc::inspect::Snapshot;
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

fn data(film: &Film) -> Value {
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
    json!({
        "name": printable(&film.name),
        "heapSize": film.heap_size,
        "failure": film.failure.as_ref().map_or("", |(_, text)| text),
        "opening": film.failure.as_ref().map_or(0, |&(step, _)| step),
        "lifeCount": film.lives.len(),
        "lives": pack(lives),
        "stepCount": film.steps.len(),
        "steps": pack(steps),
    })
}

/// The `snapshot` that the film is of may tell of resident memory.
pub fn save(film: &Film, snapshot: Option<&Snapshot>, path: &Path) -> Result<(), Failure> {
    let mut data = data(film);
    let resident = snapshot.and_then(|snapshot| snapshot.stats().resident());
    data["resident"] = file::parts_of(resident);
    let cells = snapshot.iter().flat_map(|snapshot| snapshot.resident_cells());
    data["cells"] = cells.map(|cell| [&[cell.offset], &cell.parts.parts()[..]].concat()).collect();
    let scripts = [include_str!("film.js"), include_str!("draw.js"), include_str!("player.js")];
    file::save(path, include_str!("page.html"), &data, &scripts)
}
