//! What `--json` prints. `docs/formats.md` describes it. Scripts rely on each key, so none may go or change.

use crate::failure::Failure;
use crate::read::profile::Amounts;
use crate::read::snapshot::Pages;
use crate::replay::banks;
use crate::replay::outcome::{Outcome, Shortage};
use crate::replay::runs::Chosen;
use crate::sites::call::Call;
use crate::sites::growth::{Change, Growth};
use crate::sites::sources::{Group, Sources};
use crate::sites::survey::Sum;
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};
use snugalloc::{Resident, Stats};
use std::io::{self, Write};

pub fn print(value: &Value, out: &mut impl Write) -> Result<(), Failure> {
    writeln!(out, "{value:#}")?;
    Ok(out.flush()?)
}

/// Prints an `object` with one more member, `sites`. Those are made one by one, since all together may be vast.
pub fn print_with_sites(
    object: Value,
    sites: impl Iterator<Item = Value> + Clone,
    out: &mut impl Write,
) -> Result<(), Failure> {
    struct Sites<I>(I);
    impl<I: Iterator<Item = Value> + Clone> Serialize for Sites<I> {
        fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
            out.collect_seq(self.0.clone())
        }
    }
    let write = |out: &mut dyn Write| {
        let mut printer = serde_json::Serializer::pretty(out);
        let mut members = printer.serialize_map(None)?;
        object
            .as_object()
            .into_iter()
            .flatten()
            .try_for_each(|(key, value)| members.serialize_entry(key, value))?;
        members.serialize_entry("sites", &Sites(sites))?;
        members.end()
    };
    write(out).map_err(io::Error::from)?;
    writeln!(out)?;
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
    json!({"function": &*call.function, "place": call.place()})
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

pub fn groups(groups: &[Group<'_>]) -> Value {
    let row = |it: &Group<'_>| {
        json!({
            "bytes": it.bytes,
            "blocks": it.blocks,
            "least_size": it.sizes.0,
            "greatest_size": it.sizes.1,
            "first_line": it.first_line,
            "source": it.site().first().map(call),
            "callers": callers(it.site()),
        })
    };
    groups.iter().map(row).collect()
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
    let live = sources.groups(&outcome.live);
    json!({
        "heap_bytes": outcome.len,
        "bank_bytes": outcome.banks,
        "is_finished": outcome.failed.is_none(),
        "failure": outcome.failed.as_ref().map(shortage),
        "recorded_failure": outcome.recorded.as_ref().map(shortage),
        "live_bytes": live.iter().map(|group| group.bytes).sum::<usize>(),
        "groups": groups(&live),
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

pub fn site<'call>(calls: impl Iterator<Item = &'call Call>, sums: &Amounts) -> Value {
    joined(json!({"calls": calls.map(call).collect::<Value>()}), amounts(sums))
}

fn resident(resident: Option<Resident>) -> Value {
    resident.map(|it| Resident::KEYS.into_iter().zip(it.parts()).collect::<Value>()).into()
}

pub fn sum(sum: &Sum) -> Value {
    let facts = json!({
        "file": sum.0[0].name,
        "files": sum.0.iter().map(|profile| &*profile.name).collect::<Value>(),
        "sample_bytes": sum.interval(),
        "is_peak": sum.is_peak(),
        "resident": resident(sum.resident()),
    });
    joined(facts, amounts(&sum.total()))
}

/// The slabs and blocks of each size class.
pub fn slabs(pages: Option<&Pages>) -> Value {
    let classes = pages.iter().flat_map(|pages| &pages.classes).map(|(block_size, it)| {
        json!({
            "block_size": block_size,
            "slabs": it.slabs,
            "used_blocks": it.used_blocks,
            "cached_blocks": it.cached_blocks,
            "free_blocks": it.free_blocks,
        })
    });
    classes.collect()
}

/// A heap at one moment. Only a `SnugAlloc` has `pages`.
pub fn heap(name: &str, stats: Stats, pages: Option<&Pages>, warnings: &[String]) -> Value {
    json!({
        "file": name,
        "heap_bytes": stats.total_bytes,
        "used_bytes": stats.used_bytes,
        "used_blocks": stats.used_blocks,
        "free_bytes": stats.free_bytes,
        "free_blocks": stats.free_blocks,
        "largest_free_block": stats.largest_free_block,
        "overhead_bytes": stats.overhead_bytes,
        "record_bytes": pages.map(|pages| pages.record_bytes),
        "slabs": slabs(pages),
        "resident": resident(stats.resident()),
        "warnings": warnings,
    })
}
