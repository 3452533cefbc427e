//! A film as a page that plays it.

use super::file;
use crate::draw::amounts::bytes;
use crate::draw::outcome::Report;
use crate::failure::{Failure, printable};
use crate::read::trace::Kind;
use crate::replay::film::Film;
use crate::replay::outcome::Shortage;
use crate::replay::runs::Chosen;
use crate::sites::Call;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use snugalloc::Block;
use snugalloc::inspect::Snapshot;
use std::collections::BTreeMap;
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
        "before": film.before,
        "moment": film.moment,
        "lifeCount": film.lives.len(),
        "lives": pack(lives),
        "stepCount": film.steps.len(),
        "steps": pack(steps),
    })
}

fn save(data: &Value, path: &Path) -> Result<(), Failure> {
    let scripts = [include_str!("film.js"), include_str!("draw.js"), include_str!("player.js")];
    file::save(path, include_str!("page.html"), data, &scripts)
}

/// The `snapshot` that the film is of may tell of resident memory.
pub fn save_snapshot(
    film: &Film,
    snapshot: &Snapshot,
    warnings: &[String],
    path: &Path,
) -> Result<(), Failure> {
    let mut data = data(film);
    data["caveats"] = warnings.iter().map(|text| printable(text)).collect();
    data["resident"] = file::parts_of(snapshot.stats().resident());
    let cells = snapshot.resident_cells().iter();
    data["cells"] = cells.map(|cell| [&[cell.offset], &cell.parts.parts()[..]].concat()).collect();
    save(&data, path)
}

/// What the page says of a request that failed, and what it marks for it.
fn failure(shortage: &Shortage, report: &Report<'_>) -> Value {
    let Report { outcome, sources, .. } = report;
    let (request, diagnosis) = (shortage.operation, shortage.cause.as_ref().map(|(diagnosis, _)| diagnosis));
    let from = |place: usize| sources.of(place).map_or(String::new(), |source| format!(", from {source}"));
    let cause =
        diagnosis.map_or(outcome.excuse(), |it| format!("The heap was {}: {}.", it.verdict, it.reason));
    let span = |block: &Block| [block.offset, block.offset + block.header_size + block.size];
    let pins = diagnosis.iter().flat_map(|diagnosis| &diagnosis.pins).map(|(block, place)| {
        let it = outcome.trace.operations[*place];
        let text = format!(
            "slot {}, {}, since line {}{}",
            it.slot(),
            bytes(it.size() as i128),
            it.line,
            from(*place)
        );
        json!({"span": span(block), "text": text})
    });
    json!({
        "text": format!("Out of memory on line {}, {}{}. {cause}", request.line, request.describe(), from(shortage.place)),
        "size": request.size(),
        "closest": diagnosis.map(|it| it.closest),
        "resized": diagnosis.and_then(|it| it.resized.as_ref()).map(span),
        "pins": pins.collect::<Value>(),
    })
}

pub fn save_replay(film: &Film, report: &Report<'_>, chosen: Chosen<'_>, path: &Path) -> Result<(), Failure> {
    let mut data = data(film);
    data["played"] = report.outcome.done.into();
    data["failure"] = report.outcome.shortage().map(|shortage| failure(shortage, report)).into();
    data["caveats"] = chosen
        .caveats(&report.outcome.banks)
        .into_iter()
        .map(|(label, text)| format!("{label}: {text}"))
        .collect();
    if report.sources.has_any() {
        let mut numbers: BTreeMap<&Call, u64> = BTreeMap::new();
        let sources = (1..film.steps.len()).map(|step| {
            let next = numbers.len() as u64 + 1;
            report
                .sources
                .of(film.before + step - 1)
                .map_or(0, |source| *numbers.entry(source).or_insert(next))
        });
        data["sourceOfSteps"] = pack([0].into_iter().chain(sources)).into();
        data["sources"] =
            numbers.into_iter().map(|(source, number)| (number.to_string(), source.to_string())).collect();
    }
    save(&data, path)
}
