//! A survey as a page: a flame graph, and the table of its sites. Its figures and warnings are the terminal's.

use super::file;
use crate::draw::amounts::{no_pins, resident_notes, summary, warnings};
use crate::failure::{Failure, printable};
use crate::read::profile::Amounts;
use crate::sites::survey::{Sum, Survey};
use crate::sites::table::{Table, Traced};
use serde_json::{Value, json};
use snugalloc::profile::Owner;
use std::collections::HashMap;
use std::path::Path;

/// In the order of the page's measures.
fn figures(it: &Amounts) -> [i128; 4] {
    [it.live_bytes, it.live_blocks, it.allocated_bytes, it.pinned_bytes]
}

fn numbers(it: &Amounts) -> [i64; 4] {
    figures(it).map(crate::draw::json::figure)
}

fn data(survey: &Survey) -> Value {
    // Workers have the same stacks, and so have two moments of one process.
    let mut stacks: HashMap<Vec<u32>, (usize, [Amounts; 2])> = HashMap::new();
    let table = Table::of(survey, 1, &mut |Traced { amounts, is_before, row, calls }| {
        stacks.entry(calls.collect()).or_insert((row, Default::default())).1[usize::from(is_before)] +=
            amounts;
    });
    let mut stacks = Vec::from_iter(stacks);
    stacks.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    let stacks = stacks
        .into_iter()
        .map(|(calls, (row, [now, before]))| json!([numbers(&now), numbers(&before), row, calls]));

    let (mut places, mut texts) = (HashMap::<&str, usize>::new(), Vec::new());
    let calls = table.calls.iter().map(|(call, owner)| {
        let [function, file] = [&*call.function, &*call.file].map(|text| {
            *places.entry(text).or_insert_with(|| {
                texts.push(text);
                texts.len() - 1
            })
        });
        json!([function, file, call.line, *owner == Owner::User])
    });
    let calls: Value = calls.collect();
    let sums: Vec<&Sum> = survey.before.iter().chain([&survey.now]).collect();
    let whole = survey.before.is_none().then_some(&survey.now);
    json!({
        "headings": sums.iter().map(|sum| [printable(&sum.name()), summary(sum)].to_vec()).collect::<Value>(),
        "warnings": warnings(survey).iter().map(|text| printable(text)).collect::<Value>(),
        "noPins": no_pins(survey),
        "resident": file::parts_of(whole.and_then(Sum::resident)),
        "residentNotes": whole.map_or(Vec::new(), resident_notes),
        "wholes": numbers(&survey.now.wholes()),
        "texts": texts,
        "calls": calls,
        "stacks": stacks.collect::<Value>(),
        "sites": table.rows.iter().map(|row| json!([numbers(&row.now), numbers(&row.before), row.calls[0]])).collect::<Value>(),
        "orders": (0..4).map(|measure| table.heaviest(&|it| figures(it)[measure])).collect::<Value>(),
    })
}

pub fn save(survey: &Survey, path: &Path) -> Result<(), Failure> {
    let scripts = [include_str!("tree.js"), include_str!("graph.js"), include_str!("flame.js")];
    file::save(path, include_str!("page.html"), &data(survey), &scripts)
}
