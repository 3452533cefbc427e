//! A heap from a dump, in the terminal: its picture, and what is known of its damage.

use super::picture;
use crate::failure::Failure;
use crate::read::dump::{Damage, DumpedHeap, Excerpt};
use snugalloc::Fault;
use std::io::Write;

/// The regions and the gaps that are named one by one.
const NAMED: usize = 8;

/// As `check()` would have put it.
pub fn fault(heap: &DumpedHeap) -> Option<String> {
    let Damage { fault, offset, address, .. } = heap.damage.as_ref()?;
    let place =
        if *address == 0 { String::new() } else { format!(" at offset {offset} (address {address:#x})") };
    Some(format!("DAMAGED   {fault}{place}"))
}

fn quote(label: &str, bytes: &[u8]) -> Option<String> {
    let hex = bytes.iter().map(|byte| format!("{byte:02x} ")).collect::<String>();
    let letter = |&byte: &u8| if byte.is_ascii_graphic() || byte == b' ' { char::from(byte) } else { '.' };
    (!bytes.is_empty())
        .then(|| format!("  {label:<6} {hex:<48} {}", bytes.iter().map(letter).collect::<String>()))
}

fn describe(title: &str, excerpt: &Excerpt) -> impl Iterator<Item = String> + use<> {
    let Excerpt { address, block, front, back } = excerpt;
    let state = if block.is_free { "free" } else { "used" };
    let line = format!("{title}: {} bytes, {state}, at {address:#x} (offset {}).", block.size, block.offset);
    [Some(line), quote("begins", front), quote("ends", back)].into_iter().flatten()
}

/// The lines that say where the damage is, and what could not be read.
pub fn explanation(heap: &DumpedHeap) -> Vec<String> {
    let (Some(damage), mut lines) = (&heap.damage, Vec::new()) else { return Vec::new() };
    if heap.peak.is_none() {
        lines.push(
            "The heap's own fields are overwritten or in no static, or these blocks are from before a reset."
                .into(),
        );
    }
    if damage.fault == Fault::Region {
        lines.push("The end of that region, and regions above it, may be missing.".into());
    }
    if let Some(value) = damage.bad_header {
        lines.push(format!("The first bad header is at {:#x}, and reads {value:#010x}.", damage.address));
    }
    lines.extend(damage.holder.iter().flat_map(|it| describe("The damaged block", it)));
    lines.extend(damage.before.iter().flat_map(|it| describe("The block before it", it)));
    for gap in heap.gaps.iter().take(NAMED) {
        lines.push(format!(
            "No blocks can be read in the {} bytes from {:#x}.",
            gap.end - gap.start,
            gap.start
        ));
    }
    if heap.gaps.len() > NAMED {
        lines.push(format!("There are {} such gaps in all.", heap.gaps.len()));
    }
    if !heap.gaps.is_empty() {
        lines.push(
            "A gap counts as overhead. The blocks after it were found by a search for sound headers.".into(),
        );
    }
    lines
}

pub fn draw_heap(heap: &DumpedHeap, all: bool, out: &mut impl Write) -> Result<(), Failure> {
    let regions = heap.regions.iter().take(NAMED).map(|it| format!(" {:#x}..{:#x}", it.start, it.end));
    let more = if heap.regions.len() > NAMED { " and more" } else { "" };
    let kind = if heap.is_hardened { " (hardened)" } else { "" };
    writeln!(out, "{}{kind}:{}{more}", heap.name, regions.collect::<String>())?;
    fault(heap).map_or(Ok(()), |fault| writeln!(out, "{fault}"))?;
    picture::draw(&heap.snapshot, all, out)?;
    heap.peak.map_or(Ok(()), |peak| writeln!(out, "peak {peak} bytes"))?;
    match explanation(heap) {
        _ if heap.damage.is_none() => writeln!(out, "Every check passed.")?,
        lines if lines.is_empty() => {}
        lines => writeln!(out, "\n{}", lines.join("\n"))?,
    }
    Ok(out.flush()?)
}
