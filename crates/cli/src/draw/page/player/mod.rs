//! A film as a page that plays it.

use super::file;
use crate::draw::json;
use crate::draw::outcome::Report;
use crate::draw::picture::pages_summary;
use crate::failure::{Failure, printable};
use crate::read::snapshot::Pages;
use crate::read::trace::Kind;
use crate::replay::film::Film;
use crate::replay::outcome::Shortage;
use crate::sites::call::Call;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use snugalloc::Block;
use snugalloc::inspect::{Snapshot, count};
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

fn data(film: &Film, notes: &[String]) -> Value {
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
        "played": film.played,
        "moment": film.moment,
        "notes": notes.iter().map(|text| printable(text)).collect::<Value>(),
        "lifeCount": film.lives.len(),
        "lives": pack(lives),
        "stepCount": film.steps.len(),
        "steps": pack(steps),
    })
}

fn save(data: &Value, path: &Path) -> Result<(), Failure> {
    let scripts = [
        include_str!("film.js"),
        include_str!("draw.js"),
        include_str!("map.js"),
        include_str!("report.js"),
        include_str!("zoom.js"),
        include_str!("player.js"),
    ];
    file::save(path, include_str!("page.html"), data, &scripts)
}

/// Only a snapshot of `SnugAlloc` has `pages`, and tells of resident memory.
pub fn save_snapshot(
    name: &str,
    snapshot: &Snapshot,
    pages: Option<&Pages>,
    warnings: &[String],
    path: &Path,
) -> Result<(), Failure> {
    let mut data = data(&Film::of_snapshot(name, snapshot), warnings);
    data["resident"] = file::parts_of(snapshot.stats().resident());
    let cells = snapshot.resident_cells().iter();
    data["cells"] = cells.map(|cell| [&[cell.offset], &cell.parts.parts()[..]].concat()).collect();
    if let Some(pages) = pages {
        let slabs = pages.slabs.iter().map(|it| {
            [
                it.offset,
                it.size,
                it.block_size,
                it.counts.used_blocks,
                it.counts.cached_blocks,
                it.counts.free_blocks,
            ]
        });
        data["slabs"] = slabs.map(Vec::from).collect();
        data["summary"] = pages_summary(pages).join(" ").into();
        data["classes"] = json::slabs(Some(pages));
    }
    save(&data, path)
}

/// What the page says of a request that failed, under this `headline`, and what it marks for it.
fn failure(
    shortage: &Shortage,
    headline: String,
    is_recorded: bool,
    film: &Film,
    report: &Report<'_>,
) -> Value {
    let Report { outcome, sources, .. } = report;
    let diagnosis = shortage.cause.as_ref().map(|(diagnosis, _)| diagnosis);
    let span = |block: &Block| [block.offset, block.offset + block.header_size + block.size];
    let pins = diagnosis.iter().flat_map(|diagnosis| &diagnosis.pins).map(|(block, place)| {
        let (it, from) =
            (outcome.trace.operations[*place], sources.of(*place).map(|source| format!(", from {source}")));
        let text = format!(
            "slot {}, {}, since line {}{}",
            it.slot(),
            count(it.size(), "byte"),
            it.line,
            from.unwrap_or_default()
        );
        json!({"span": span(block), "text": text})
    });
    let origin = sources.of(shortage.place).map(|source| format!("It came from {source}"));
    let lines = [headline].into_iter().chain(origin).chain(report.verdict(shortage));
    json!({
        "isRecorded": is_recorded,
        "step": (shortage.place + 1).checked_sub(film.before).filter(|step| (1..film.steps.len()).contains(step)),
        "lines": lines.collect::<Value>(),
        "size": shortage.operation.size(),
        "closest": diagnosis.map(|it| it.closest),
        "resized": diagnosis.and_then(|it| it.resized.as_ref()).map(span),
        "pins": pins.collect::<Value>(),
    })
}

pub fn save_replay(film: &Film, report: &Report<'_>, notes: &[String], path: &Path) -> Result<(), Failure> {
    let (mut data, outcome) = (data(film, notes), report.outcome);
    let recorded =
        outcome.recorded.iter().map(|it| failure(it, report.recorded_headline(it), true, film, report));
    data["failures"] = recorded
        .chain(outcome.failed.iter().map(|it| failure(it, report.headline(), false, film, report)))
        .collect();
    data["summary"] = outcome.failed.is_none().then(|| report.headline()).into();
    data["groups"] = json::groups(&report.sources.groups(&outcome.live));
    data["growth"] = report.growth.map(json::growth).into();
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
