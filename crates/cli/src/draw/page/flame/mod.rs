//! A profile as a page: a flame graph, and the table of its sites.

use super::file;
use crate::draw::amounts::{pins_hint, summary};
use crate::failure::{Failure, printable};
use crate::read::profile::{Amounts, HeapProfile};
use crate::sites::owner::Owner;
use crate::sites::{self, Call};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::path::Path;

/// In the order of the page's measures.
fn figures(it: Amounts) -> [f64; 4] {
    [it.live_bytes, it.live_blocks, it.allocated_bytes, it.pinned_bytes].map(|figure| figure as f64)
}

fn data(profile: &HeapProfile) -> Value {
    let (mut places, mut texts) = (HashMap::<String, usize>::new(), Vec::new());
    let mut text = |text: String| {
        *places.entry(text).or_insert_with_key(|text| {
            texts.push(text.clone());
            texts.len() - 1
        })
    };
    let folder = std::env::current_dir().unwrap_or_default();
    let frames: Vec<Value> = (profile.frames.iter())
        .map(|frame| {
            let Call { function, place } = Call::of(frame, &folder);
            json!([text(function), text(place), Owner::of(frame) == Owner::User])
        })
        .collect();
    let stacks: Vec<Value> =
        profile.stacks.iter().map(|stack| json!([figures(stack.amounts), stack.frames])).collect();
    let sites: Vec<Value> = (sites::of(profile, 1).into_iter())
        .flat_map(|(site, amounts)| site.into_iter().map(move |call| (call, amounts)))
        .map(|(call, amounts)| json!([figures(amounts), text(call.function), text(call.place)]))
        .collect();
    json!({
        "name": printable(&profile.name),
        "summary": summary(profile),
        "hints": profile.hints().into_iter().chain(pins_hint(profile)).collect::<Vec<String>>(),
        "resident": file::parts_of(profile.notes.resident),
        "texts": texts,
        "frames": frames,
        "stacks": stacks,
        "sites": sites,
    })
}

pub fn save(profile: &HeapProfile, path: &Path) -> Result<(), Failure> {
    file::save(
        path,
        include_str!("page.html"),
        &data(profile),
        &[include_str!("tree.js"), include_str!("flame.js")],
    )
}
