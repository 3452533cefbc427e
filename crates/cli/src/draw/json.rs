//! What `--json` prints. `docs/formats.md` describes it. Scripts rely on each key, so none may go or change.

use crate::failure::Failure;
use crate::read::profile::{Amounts, HeapProfile};
use crate::replay::banks;
use crate::replay::outcome::{Outcome, Shortage};
use crate::replay::runs::Chosen;
use crate::sites::growth::{Change, Growth};
use crate::sites::sources::Sources;
use crate::sites::{Call, Site};
use serde_json::{Value, json};
use snugalloc::Resident;
use std::io::Write;

pub fn print(value: &Value, out: &mut impl Write) -> Result<(), Failure> {
    writeln!(out, "{value:#}")?;
    Ok(out.flush()?)
}

/// The members of both objects.
pub fn joined(mut object: Value, more: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (object.as_object_mut(), more) {
        members.extend(more);
    }
    object
}

/// What every answer about a trace has. It is about a heap with `banks` of these sizes.
pub fn run(chosen: Chosen<'_>, banks: &[usize]) -> Value {
    let (trace, capture) = (chosen.trace(), chosen.capture);
    let of_banks = banks::caveat(trace, banks).map(|(_, text)| format!("{}: warning: {text}", trace.name));
    json!({
        "file": trace.name,
        "run": chosen.number,
        "runs": capture.runs.len(),
        "operations": trace.operations.len(),
        "peak_bytes": trace.peak,
        "peak_line": trace.peak_line,
        "is_lower_bound": trace.starts_late,
        "lost_lines": trace.lost,
        "skipped_lines": capture.remarks.skipped,
        "recorded_failures": trace.failed_count(),
        "warnings": capture.remarks.warnings().into_iter().chain(of_banks).collect::<Value>(),
    })
}

fn call(call: &Call) -> Value {
    json!({"function": call.function, "place": call.place})
}

/// The calls of a `site` after the first.
fn callers(site: &[Call]) -> Value {
    site.iter().skip(1).map(call).collect()
}

pub fn growth(growth: &Growth<'_>) -> Value {
    let groups = growth.changes.iter().map(|Change { group, now, grew }| {
        json!({
            "grew_bytes": grew.0,
            "grew_blocks": grew.1,
            "bytes": now.0,
            "blocks": now.1,
            "least_size": group.sizes.0,
            "greatest_size": group.sizes.1,
            "source": group.site().first().map(call),
            "callers": callers(group.site()),
        })
    });
    let ((from, to), (bytes, blocks), groups) = (growth.lines, growth.total(), groups.collect::<Value>());
    json!({"from_line": from, "to_line": to, "grew_bytes": bytes, "grew_blocks": blocks, "groups": groups})
}

pub fn outcome(outcome: &Outcome<'_>, sources: &Sources<'_>) -> Value {
    let block = |place: usize| {
        let (it, source) = (outcome.trace.operations[place], sources.of(place).map(call));
        let slot = it.slot().to_string();
        json!({"slot": slot, "size": it.size(), "align": it.align(), "line": it.line, "source": source})
    };
    let shortage = |it: &Shortage| {
        let diagnosis = it.cause.as_ref().map(|(diagnosis, _)| diagnosis);
        json!({
            "line": it.operation.line,
            "size": it.operation.size(),
            "align": it.operation.align(),
            "source": sources.of(it.place).map(call),
            "callers": callers(sources.site_of(it.place)),
            "verdict": diagnosis.map(|it| it.verdict),
            "reason": diagnosis.map(|it| &it.reason),
            "pins": diagnosis.iter().flat_map(|it| &it.pins).map(|&(_, place)| block(place)).collect::<Value>(),
        })
    };
    let groups = sources.groups(&outcome.live);
    let rows = groups.iter().map(|it| {
        json!({
            "bytes": it.bytes,
            "blocks": it.blocks,
            "least_size": it.sizes.0,
            "greatest_size": it.sizes.1,
            "first_line": it.first_line,
            "source": it.site().first().map(call),
            "callers": callers(it.site()),
        })
    });
    json!({
        "heap_bytes": outcome.len,
        "bank_bytes": outcome.banks,
        "is_finished": outcome.failed.is_none(),
        "failure": outcome.failed.as_ref().map(shortage),
        "recorded_failure": outcome.recorded.as_ref().map(shortage),
        "live_bytes": groups.iter().map(|group| group.bytes).sum::<usize>(),
        "groups": rows.collect::<Value>(),
        "blocks": outcome.live.iter().map(|&place| block(place)).collect::<Value>(),
    })
}

/// A sum that no real profile reaches is given as the nearest that JSON's readers take.
pub fn figure(sum: i128) -> i64 {
    sum.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

pub fn amounts(it: &Amounts) -> Value {
    json!({
        "live_bytes": figure(it.live_bytes),
        "live_blocks": figure(it.live_blocks),
        "allocated_bytes": figure(it.allocated_bytes),
        "pinned_bytes": figure(it.pinned_bytes),
    })
}

pub fn site(site: &Site, sums: &Amounts) -> Value {
    joined(json!({"calls": site.iter().map(call).collect::<Value>()}), amounts(sums))
}

pub fn profile(profile: &HeapProfile) -> Value {
    let resident =
        profile.notes.resident.map(|it| Resident::KEYS.into_iter().zip(it.parts()).collect::<Value>());
    let facts = json!({
        "file": profile.name,
        "sample_bytes": profile.interval,
        "is_peak": profile.notes.is_peak,
        "resident": resident,
    });
    joined(facts, amounts(&profile.total()))
}
