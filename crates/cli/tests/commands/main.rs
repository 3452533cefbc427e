//! The program as a user runs it. `snug run` is tested with the C library, in `scripts/c-library` and
//! `scripts/profiles`.

mod profiles;
mod scripts;
#[cfg(target_os = "linux")]
mod terminal;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

struct Outcome {
    status: i32,
    out: String,
    err: String,
}

fn snug(arguments: &[&str], input: &[u8]) -> Outcome {
    let mut command = Command::new(env!("CARGO_BIN_EXE_snug"));
    command
        .args(arguments)
        .env("COLUMNS", "60")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Outcome { status: output.status.code().unwrap(), out, err }
}

fn sample(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../samples").join(name).display().to_string()
}

fn stored(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/version-1").join(name).display().to_string()
}

#[test]
fn the_least_heap_is_enough_and_eight_bytes_fewer_are_not() {
    let trace = sample("sensor.trace");
    let table = snug(&["compare", &trace], b"").out;
    for fit in ["best", "first", "next", "worst"] {
        let sized = snug(&["size", &trace, "--fit", fit], b"");
        let least: usize = sized.out.lines().last().unwrap().parse().unwrap();
        let advised = sized.out.lines().nth(2).unwrap().split_whitespace().nth(4).unwrap().parse().unwrap();
        let play = |len: usize| {
            snug(&["play", &trace, "--fit", &fit.to_uppercase(), "--heap", &len.to_string()], b"").status
        };
        assert_eq!((play(least - 8), play(least), play(advised)), (1, 0, 0), "{fit}");
        assert!(advised >= least + least / 10 && sized.out.starts_with("peak of live bytes  3092 "));
        assert!(
            table.lines().any(|row| row.split_whitespace().take(2).eq([fit, &least.to_string()])),
            "{table}"
        );
    }
}

#[test]
fn a_heap_that_the_first_release_advised_is_still_enough() {
    let recorded = |name: &str| sample(&format!("../compare/traces/{name}.trace.gz"));
    let advice = [
        (sample("sensor.trace"), 5184),
        (stored("recorded.trace"), 576),
        (recorded("tiny-settings"), 10_752),
        (recorded("tiny-telemetry"), 10_240),
        (recorded("index"), 3_557_056),
        (recorded("json"), 1_424_448),
        (recorded("lua"), 1_419_008),
        (recorded("regex"), 1_534_336),
        (recorded("sqlite"), 4_412_160),
        (recorded("syn"), 1_117_312),
    ];
    for (trace, len) in advice {
        assert_eq!(snug(&["play", &trace, "--heap", &len.to_string()], b"").status, 0, "{trace}");
    }
}

#[test]
fn play_lists_what_is_left() {
    let played = snug(&["play", "-"], b"a 1 100 8\na 0x2A 30 4\nr 0x2a 77 0xb0\nf 1\n");
    assert!(played.out.contains("Still allocated: 1 block, 77 bytes."));
    assert!(played.out.lines().last().unwrap().split_whitespace().eq(["0xb0", "77", "4", "3"]));
    assert_eq!((played.status, &*played.err), (0, ""));
}

#[test]
fn what_is_left_is_grouped_by_its_bytes() {
    let played = snug(&["play", "-"], b"a 1 100 8\na 2 60 8\na 3 8 8\na 4 60 8\n");
    let rows: Vec<Vec<&str>> =
        played.out.lines().skip(4).take(3).map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows, [["120", "2", "60", "2"], ["100", "1", "100", "1"], ["8", "1", "8", "3"]]);
}

#[test]
fn the_answer_is_that_of_the_run_that_needs_most() {
    let header = "# snugalloc trace 1\n";
    // The second has the lower peak, and the holes.
    let runs = ["a 1 1000 8\n", "a 1 800 8\na 2 8 8\nf 1\na 3 900 8\n", "a 1 8 8\n# failed 9000 8\n"];
    let all = runs.map(|run| format!("{header}{run}")).concat();
    let (sized, alone) = (snug(&["size", "-"], all.as_bytes()), snug(&["size", "-"], runs[1].as_bytes()));
    assert_eq!(sized.out.lines().last(), alone.out.lines().last());
    assert!(sized.out.contains("2 of 3 runs, the largest (lines 4 to 7)") && sized.out.contains("--run 3"));
    let play = |flag: &str, value: &str| snug(&["play", "-", flag, value], all.as_bytes());
    assert_eq!(play("--heap", "1400").err, "<stdin>:7: out of memory: the heap was fragmented\n");
    assert!(play("--run", "3").out.contains("<stdin>:10: a request for 9000 bytes"));
    assert_eq!((play("--run", "0").status, play("--run", "4").status), (2, 2));
}

#[test]
fn running_out_names_the_line_and_tells_full_from_fragmented() {
    let holes = "a 1 400 8\na 2 8 8\na 3 400 8\na 4 8 8\nf 1\nf 3\n";
    for (last, verdict, other) in
        [("a 5 600 8\n", "fragmented", "full"), ("a 5 990 8\n", "full", "fragmented")]
    {
        let played = snug(&["play", "-", "--heap", "1KiB"], (holes.to_owned() + last).as_bytes());
        assert_eq!(
            (played.status, played.err),
            (1, format!("<stdin>:7: out of memory: the heap was {verdict}\n"))
        );
        assert!(
            played.out.contains("offset size state")
                && played.out.contains(verdict)
                && !played.out.contains(other)
        );
    }
    let recorded = snug(&["play", "-", "--heap", "1024"], (holes.to_owned() + "# failed 600 8\n").as_bytes());
    assert!(
        recorded.status == 0
            && recorded.out.contains("<stdin>:7: ")
            && recorded.out.contains("was fragmented")
    );
    assert!(snug(&["play", "-", "--heap", "1080"], b"a 1 1000 16\n").err.contains("was full"));
    assert_eq!(snug(&["play", "-", "--heap", "0"], holes.as_bytes()).status, 1);
}

#[test]
fn an_animation_in_a_pipe_is_plain_frames() {
    let played = snug(&["play", "-", "--animate"], b"a 1 100 8\na 2 100 8\nf 1\n");
    assert!(
        played.out.matches("\nheap of ").count() == 3
            && played.out.contains("line 3: freeing slot 1")
            && !played.out.contains('\x1b')
    );
}

const BARE: &str = r#"{"heap_size": 100, "blocks": [
{"offset": 50, "size": 34, "is_free": true, "block_header_size": 16},
{"offset": 0, "size": 34, "is_free": false, "block_header_size": 16}
]}"#;

#[test]
fn a_snapshot_reads_the_same_in_any_form() {
    let clean = snug(&["view", "-"], BARE.as_bytes());
    assert!(
        clean.status == 0
            && clean.out.contains("     0   34 used ###")
            && clean.out.lines().all(|line| line.len() <= 60)
    );
    let wide: Vec<u8> = format!("\u{feff}{BARE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for form in [
        BARE.to_uppercase().into_bytes(),
        BARE.replace('\n', "\r\n\t").into_bytes(),
        wide,
        format!("boot\n  {BARE}").into_bytes(),
    ] {
        assert_eq!(snug(&["view", "-"], &form).out, clean.out);
    }
}

#[test]
fn damage_is_told_even_beside_a_fuller_snapshot() {
    let (heap, mut capture) = (snugalloc::StaticHeap::<1024>::new(), String::new());
    let blocks = [(); 5].map(|()| heap.c_malloc(60).unwrap());
    heap.write_json(&mut capture).unwrap();
    let whole = capture.len();
    // SAFETY: the header is in the heap, which is only looked at afterwards.
    unsafe { std::ptr::with_exposed_provenance_mut::<u32>(blocks[2].addr().get() - 4).write(0) };
    heap.write_json(&mut capture).unwrap();
    let warning = format!(
        "warning: the heap is damaged, so blocks may be missing or wrong: {}",
        heap.check().unwrap_err()
    );
    let prefixed: String = capture.lines().map(|line| format!("[12:00:01] {line}\n")).collect();
    for (text, is_damaged) in [(&capture[..whole], false), (&capture[whole..], true), (&prefixed, true)] {
        let viewed = snug(&["view", "-"], text.as_bytes());
        assert!(viewed.status == 0 && viewed.err.contains(&warning) == is_damaged, "{}", viewed.err);
    }
}

#[test]
fn a_bad_snapshot_gets_its_line_and_its_cause() {
    let cases = [
        (BARE.replace("50", "49"), "2: the block at offset 49 overlaps"),
        (BARE.replace("100", "99"), "2: the block at offset 50 ends past"),
        (BARE.replace("50", "18446744073709551615"), "2: the block at offset 18446744073709551615 ends past"),
        (BARE.replace("false", "0"), "3: block: invalid type"),
        (BARE.replace("\"offset\": 0, ", ""), "3: block: missing field `offset`"),
        (BARE.replace("100", "-1"), "1: heap_size: invalid value"),
        (BARE.replace("100", "999999999999999999"), "1: heap_size is above the limit"),
        (BARE.replace("heap_size", "size"), "1: the key `heap_size` is missing"),
        (BARE[..110].into(), "3: bad JSON: the file is cut short"),
        ("\n{\"blocks\": {},\n\"version\": 2}".into(), "3: snapshot version 2 is newer"),
        ("{\"x\":".to_owned() + &"[".repeat(100_000), "1: the nesting is deeper"),
        ("a 1 8 8\n".into(), "1: this is not a snapshot"),
    ];
    for (text, start) in cases {
        let viewed = snug(&["view", "-"], text.as_bytes());
        assert!(
            viewed.status == 2 && viewed.err.starts_with(&format!("<stdin>:{start}")),
            "{start}: {}",
            viewed.err
        );
    }
}

#[test]
fn bad_input_is_status_2_and_replaces_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let page: PathBuf = folder.path().join("page.html");
    fs::write(&page, "a 1 8 8\n").unwrap();
    let page = page.to_str().unwrap();
    for arguments in [
        &["play", "-", "--html", page][..],
        &["play", page, "--html", page],
        &["size", "missing"],
        &["play", page, "--heap", "1T"],
    ] {
        assert_eq!(snug(arguments, b"f 1\n").status, 2, "{arguments:?}");
    }
    assert_eq!(fs::read_to_string(page).unwrap(), "a 1 8 8\n");
    assert!(snug(&["size", "-"], "a 1 8 8\nf 1\u{202e}\x1b]\n".as_bytes()).err.contains("`1\\u{202e}`"));
    assert!(snug(&["play", page, "--elf", page], b"").err.contains("not an ELF file"));
}

/// These files were written by the first release. They never change.
#[test]
fn files_of_version_1_still_open() {
    let played = snug(&["play", &stored("recorded.trace")], b"");
    assert!(
        played.status == 0
            && played.err.is_empty()
            && played.out.contains("Still allocated: 1 block, 300 bytes.")
    );
    for (name, totals) in
        [("fixed.json", "used 300 bytes in 1 block"), ("hosted.json", "used 5447680 bytes in 3 blocks")]
    {
        let viewed = snug(&["view", &stored(name)], b"");
        assert!(viewed.status == 0 && viewed.err.is_empty() && viewed.out.contains(totals), "{}", viewed.out);
    }
}

#[test]
fn banks_are_replayed_as_banks_and_missed_if_they_are_not_given() {
    let trace = b"# snugalloc trace 1\na 0x200000a0 3000 4\na 0x10000020 3000 4\n# failed 1500 4\n";
    let [one, two, twice] = [&["8192"][..], &["4K+4,096"], &["4K", "--heap", "4K"]]
        .map(|heap| snug(&[&["play", "-", "--heap"], heap].concat(), trace).out);
    assert!(
        one.contains("lie in 2 regions, near 0x10000000, 0x20000000") && one.contains("had more banks"),
        "{one}"
    );
    assert!(two.contains("The heap was fragmented") && !two.contains("banks:") && two == twice, "{two}");
    assert!(snug(&["size", "-"], trace).out.contains("lie in 2 regions"));
    // No block that gave way would make room across the two.
    let played = snug(&["play", "-", "--heap", "4K+4K"], b"a 1 8 8\na 2 5000 8\n");
    assert!(played.status == 1 && !played.out.contains("pin the holes"), "{}", played.out);
}

#[test]
fn what_grew_between_two_lines_is_listed_most_first() {
    let trace = b"a 1 100 8\na 2 60 8\na 3 24 8\nf 1\na 4 60 8\na 5 60 8\nf 3\na 6 24 8\na 7 999 8\n";
    let played = snug(&["play", "-", "--from", "3", "--to", "8"], trace).out;
    assert!(
        played.contains("From line 3 to line 8, the live bytes changed by +20, and the blocks by +1."),
        "{played}"
    );
    let rows: Vec<Vec<&str>> = played.lines().skip(4).map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows, [["+120", "+2", "180", "60"], ["-100", "-1", "0", "100"]]);
    let answer: serde_json::Value =
        serde_json::from_str(&snug(&["play", "-", "--from", "8", "--json"], trace).out).unwrap();
    assert!(answer["growth"]["to_line"] == 9 && answer["growth"]["groups"][0]["grew_bytes"] == 999);
    for lines in [["5", "5"], ["9", "20"], ["6", "2"]] {
        let refused = snug(&["play", "-", "--from", lines[0], "--to", lines[1]], trace);
        assert!(refused.status == 2 && refused.err.contains("this run has the lines 1 to 9"));
    }
}
