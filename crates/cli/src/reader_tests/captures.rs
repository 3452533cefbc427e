//! Traces among other text, with reboots, late starts and lost lines.

use super::{capture, config, essence, read, valid, wire};
use proptest::prelude::*;
use proptest::sample::Index;
use snugalloc::StaticHeap;
use snugalloc::inspect::Recorder;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;

const HEADER: &str = "# snugalloc trace 1\n";

/// What a real recorder sends, with marks.
fn recorded() -> impl Strategy<Value = String> {
    prop::collection::vec((0..6_usize, 1..900_usize, any::<bool>()), 4..50).prop_map(|steps| {
        let (text, mut blocks) = (RefCell::new(String::new()), [None::<(*mut u8, Layout)>; 6]);
        let send = |line: &str| text.borrow_mut().push_str(line);
        let heap: Recorder<StaticHeap<2048>, _> =
            Recorder::with_callers(StaticHeap::new(), send, |addresses| {
                addresses[..2].copy_from_slice(&[0x8000_41ab, 0x13f]);
                2
            });
        for (slot, size, is_resize) in steps {
            let layout = Layout::from_size_align(size, 4).unwrap();
            let new = |block: *mut u8| (!block.is_null()).then_some((block, layout));
            // SAFETY: each block is live, and has the layout beside it.
            blocks[slot] = unsafe {
                match blocks[slot] {
                    None => new(heap.alloc(layout)),
                    Some(old) if is_resize => new(heap.realloc(old.0, old.1, size)).or(Some(old)),
                    Some(old) => {
                        heap.dealloc(old.0, old.1);
                        None
                    }
                }
            };
        }
        text.take()
    })
}

fn either() -> impl Strategy<Value = String> {
    prop_oneof![recorded(), valid().prop_map(|(text, _)| format!("{HEADER}{text}"))]
}

#[test]
fn the_end_of_a_word_is_an_operation_only_if_the_rest_agrees() {
    let clean = read("a 0x2000 40 8\na 0x2040 8 8\nf 0x2040\nf 0x2000\n").unwrap();
    let glued =
        capture("configa 0x2000 40 8\nconf 0x2000\na 0x2040 8 8\ndonef 0x2040\ntxbuf 0x2040x\nf 0x2000\n")
            .unwrap();
    assert_eq!(essence(&glued.runs[0]), essence(&clean));
    let warnings = glued.remarks.warnings().join("\n");
    assert!(
        ["t:1: warning: took", "t:2: warning: skipped `conf", "t:4: warning: took"]
            .iter()
            .all(|it| warnings.contains(it))
    );
}

#[test]
fn a_reboot_may_cut_a_line_and_lose_its_header() {
    let first = format!("{HEADER}a 0x20000048 40 8\na 0x20000078 90 8\n");
    for between in [
        "a 0x2000# snugalloc trace 1\n",
        "f 0x20\nboot\n\u{fffd}# snugalloc trace 1\n",
        "ets Jun 8 2016\n",
        "f 0x20000048\nugalloc trace 1\n",
        "# snugalloc trace 1Booting\n",
    ] {
        let runs = capture(format!("{first}{between}a 0x20000048 40 8\n")).unwrap().runs;
        assert!(
            runs.iter().map(|run| (run.peak, run.starts_late)).eq([(130, false), (40, false)]),
            "{between}"
        );
    }
}

#[test]
fn a_progress_bar_is_no_comment_and_a_typo_is_no_message() {
    assert_eq!(
        read(format!("{}a 0x2000 40 8\n#12 0.3 a 0x2040 2 8\n# a 0x2080 9 8\n", "#".repeat(9))).unwrap().peak,
        42
    );
    assert_eq!(read(format!("{}a 0x2000 40 8\n", ".".repeat(99_000))).unwrap().peak, 40);
    for typo in ["alloc 2 5000 4", "a,2,5000,4", "donef 1", "// a 2 5000 4"] {
        let got = capture(format!("a 1 100 4\n{typo}\n")).unwrap();
        assert!(got.runs[0].peak == 100 && got.remarks.warnings()[0].contains("may be a damaged"), "{typo}");
    }
}

#[test]
fn a_snapshot_after_a_trace_is_only_counted() {
    let text =
        format!("{HEADER}a 0x20000048 8 8\n{{\"offset\":0,\"address\":\"0x20000000\",\"size\":8192}}\n");
    let remarks = capture(text).unwrap().remarks;
    assert_eq!((remarks.skipped, remarks.warnings().len()), (1, 1));
}

#[test]
fn noise_at_the_start_is_no_byte_order_mark() {
    assert_eq!(read(b"\xff\xfe\x00\xf3a 0x2000 40 8\nf 0x2000\n".repeat(2)).unwrap().operations.len(), 4);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_capture_reads_as_the_clean_trace(text in either(), wire in wire()) {
        let ((sent, numbers), clean) = (wire.send(&text), read(&*text).unwrap());
        let got = capture(&*sent).map_err(TestCaseError::fail)?;
        let run = &got.runs[0];
        prop_assert!(got.runs.len() == 1 && !run.starts_late && run.lost == 0);
        prop_assert_eq!((essence(run), &run.stacks), (essence(&clean), &clean.stacks));
        prop_assert!(run.operations.iter().map(|it| it.line).eq(numbers[1..].iter().copied()));
        prop_assert_eq!(got.remarks.skipped, u64::from(numbers[numbers.len() - 1]) + 1 - numbers.len() as u64);
    }

    #[test]
    fn each_boot_is_a_run(texts in prop::collection::vec(either(), 2..4), wire in wire()) {
        let got = capture(wire.send(&texts.concat()).0).map_err(TestCaseError::fail)?;
        let clean = texts.iter().map(|text| essence(&read(&**text).unwrap()));
        prop_assert!(got.runs.iter().map(essence).eq(clean));
    }

    #[test]
    fn a_late_start_is_a_lower_bound(text in either(), wire in wire(), start: Index, within: Index) {
        let ((sent, _), clean) = (wire.send(&text), read(&*text).unwrap());
        let (lines, mut second): (Vec<&str>, _) = (text.lines().skip(1).collect(), 0);
        for line in &lines[..=start.index(lines.len())] {
            second += sent[second..].find(line).unwrap() + 1;
        }
        let rest = &sent.as_bytes()[second + within.index(lines[start.index(lines.len())].len())..];
        match capture(rest) {
            Ok(got) => {
                // Until the heap shows where it lies, one of the messages passes for a resize to 4 bytes.
                prop_assert!(got.runs.len() == 1 && got.runs[0].peak <= clean.peak + 4);
                prop_assert!(got.remarks.warnings().iter().any(|warning| warning.contains("lower bound")));
            }
            Err(cause) => {
                let is_left = |line: &str| String::from_utf8_lossy(rest).contains(line);
                // The first may have the end of a colour code glued to it.
                prop_assert!(text.lines().filter(|line| !line.starts_with('f') && is_left(line)).count() <= 1, "{}", cause);
            }
        }
    }

    #[test]
    fn marks_count_the_lost_lines(text in recorded(), wire in wire(), first: Index, count in 1..4_usize) {
        let mut lines: Vec<&str> = text.lines().collect();
        let first = 1 + first.index(lines.len() - 2);
        let lost = lines.drain(first..(first + count).min(lines.len() - 1)).count();
        match capture(wire.send(&lines.join("\n")).0) {
            Ok(got) => prop_assert_eq!(got.runs[0].lost, lost as u64),
            Err(cause) => prop_assert!(lines.len() == 2 && lines[1].starts_with('f'), "{}", cause),
        }
    }

    #[test]
    fn marks_show_any_changed_byte(text in recorded(), place: Index, byte in prop::sample::select(b"arf0189x #~\n\xff")) {
        let (clean, mut bytes) = (read(&*text).unwrap(), text.into_bytes());
        let place = HEADER.len() + place.index(bytes.len() - HEADER.len());
        bytes[place] = byte;
        let got = capture(bytes).map_err(TestCaseError::fail)?;
        prop_assert!(essence(&got.runs[0]) == essence(&clean) || !got.remarks.warnings().is_empty());
    }

    #[test]
    fn a_damaged_operation_is_named((text, _) in valid(), wire in wire(), line: Index, place: Index, kind in 0..4) {
        let mut lines: Vec<String> = format!("{HEADER}{text}").lines().map(String::from).collect();
        let number = 1 + line.index(lines.len() - 1);
        let (line, last) = (&lines[number], lines[number].rfind(' ').unwrap());
        lines[number] = match kind {
            0 => line[1..].into(),
            1 => line.replacen(' ', "", 1),
            2 => format!("{}?{}", &line[..7 + place.index(4)], &line[11..]),
            _ => format!("{} 1O", &line[..last.max(12)]),
        };
        let (sent, numbers) = super::Wire(wire.0, wire.1, vec![None]).send(&lines.join("\n"));
        let said = capture(sent).map_or_else(|cause| cause, |got| got.remarks.warnings().join("\n"));
        prop_assert!(said.contains(&format!("t:{}:", numbers[number])), "{}: {}", lines[number], said);
    }
}
