//! `snug top`, and `snug view` on a profile.

use crate::{snug, stored};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use snugalloc::profile::pprof::{Function, Line, Location, Profile, Sample, ValueType};
use std::io::Read;

/// Each stack has its live bytes and its frames, innermost first, as `function file`.
fn profile(kind: &str, stacks: &[(i64, &[&str])]) -> Profile {
    let string_table = ["", kind, "bytes"].map(String::from).into();
    let mut profile =
        Profile { string_table, sample_type: vec![ValueType { name: 1, unit: 2 }], ..Profile::default() };
    for (bytes, frames) in stacks {
        let mut sample = Sample { location_id: vec![], value: vec![*bytes] };
        for (function, file) in frames.iter().map(|frame| frame.split_once(' ').unwrap()) {
            let (id, name) = (profile.location.len() as u64 + 1, profile.string_table.len() as u64);
            profile.string_table.extend([function.into(), file.into()]);
            profile.function.push(Function { id, name, system_name: name, filename: name + 1 });
            profile.location.push(Location {
                id,
                line: vec![Line { function_id: id, line: 7 }],
                ..Location::default()
            });
            sample.location_id.push(id);
        }
        profile.sample.push(sample);
    }
    profile
}

/// The lines under the table's headings, with single spaces.
fn rows(arguments: &[&str], input: &[u8]) -> Vec<String> {
    let outcome = snug(arguments, input);
    assert_eq!(outcome.status, 0, "{}", outcome.err);
    let rows = outcome
        .out
        .lines()
        .skip_while(|line| !line.ends_with("site"))
        .skip(1)
        .take_while(|line| !line.is_empty());
    rows.map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

fn stored_bytes() -> Vec<u8> {
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(std::fs::File::open(stored("service.pb.gz")).unwrap())
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

#[test]
fn files_of_the_first_version_open() {
    let (file, leak) =
        (stored("service.pb.gz"), "3.8 MiB 71% 4000 3.8 MiB log_request /srv/demo/service.c:31");
    assert_eq!([&rows(&["top", &file], b"")[0], &rows(&["view", "-"], &stored_bytes())[0]], [leak; 2]);
    assert!(
        rows(&["top", &file, "--by", "pinned"], b"")[0]
            .ends_with("100% 8000 1.6 MiB load_rows /srv/demo/service.c:47")
    );
    assert!(snug(&["top", &file], b"").out.contains("77.8 MiB  66%  pinned"));
    let drawn = snug(&["view", &stored("resident.json")], b"").out;
    assert!(
        drawn.contains("147456 bytes are resident") && drawn.contains("(c) cached    93124 ccc"),
        "{drawn}"
    );
}

#[test]
fn each_stack_counts_under_the_first_frame_that_is_the_users() {
    const GROW: &str = "alloc::raw_vec::finish_grow /rustc/0123/library/alloc/src/raw_vec.rs";
    const PARSE: &str = "json::parse /me/.cargo/registry/src/x/json/lib.rs";
    let bytes = profile(
        "inuse_space",
        &[
            (100, &[GROW, "app::log app.rs", "app::main app.rs"]),
            (500, &[GROW, PARSE, "app::load app.rs", "app::main app.rs"]),
            (150, &["app::log app.rs", "app::retry app.rs"]),
            (200, &[GROW, PARSE]),
            (50, &[]),
            (0, &["app::freed app.rs"]),
        ],
    )
    .to_bytes();
    let sites = ["500 B 50% 0 0 B app::load app.rs:7", "250 B 25% 0 0 B app::log app.rs:7"];
    let rest = [&*format!("200 B 20% 0 0 B {PARSE}:7"), "50 B 5% 0 0 B (no call stack)"];
    assert_eq!(rows(&["top", "-"], &bytes), [sites, rest].concat());
    let apart = rows(&["top", "-", "--callers", "1"], &bytes);
    assert_eq!(apart[3..5], ["150 B 15% 0 0 B app::log app.rs:7", "from app::retry app.rs:7"]);
}

#[test]
fn two_profiles_give_what_grew() {
    let (folder, [steady, leak, new]) =
        (tempfile::tempdir().unwrap(), [["steady a.c"], ["leak a.c"], ["new a.c"]]);
    let earlier = folder.path().join("earlier.pb");
    std::fs::write(
        &earlier,
        profile("inuse_space", &[(900, &steady), (10, &leak), (5, &["gone a.c"])]).to_bytes(),
    )
    .unwrap();
    let later = profile("inuse_space", &[(20, &new), (890, &steady), (310, &leak)]).to_bytes();
    let grown = rows(&["top", earlier.to_str().unwrap(), "-"], &later);
    assert_eq!(grown, ["+300 B +0 10 B 310 B leak a.c:7", "+20 B +0 0 B 20 B new a.c:7"]);
}

/// Saves a profile of one site with that many live bytes, these notes and this time, and gives its path.
fn noted(folder: &tempfile::TempDir, bytes: i64, time: i64, notes: [u64; 4]) -> String {
    let (mut profile, path) =
        (profile("inuse_space", &[(bytes, &["leak a.c"])]), folder.path().join(bytes.to_string()));
    for (key, value) in
        ["process", "first_started", "started", "run"].into_iter().zip(notes).filter(|it| it.1 > 0)
    {
        profile.comment.push(profile.string_table.len() as u64);
        profile.string_table.push(format!("#snugalloc {key}={value}"));
    }
    std::fs::write(&path, Profile { time_nanos: time, ..profile }.to_bytes()).unwrap();
    path.to_str().unwrap().into()
}

#[test]
fn processes_are_added_up_and_restarts_are_told() {
    let folder = &tempfile::tempdir().unwrap();
    let [early, late, anew] =
        [(100, 1, 5), (300, 2, 5), (20, 3, 6)].map(|it| noted(folder, it.0, it.1, [1, 5, it.2, 9]));
    let [worker, other_run, reborn] =
        [(7, [2, 5, 5, 9]), (8, [3, 5, 5, 10]), (9, [1, 8, 8, 0])].map(|it| noted(folder, it.0, 4, it.1));
    for (arguments, row, warning) in [
        (&[&*early, &late][..], "+200 B", ""),
        (&[&late, &early], "(none)", "is later than"),
        (&[&late, &anew], "+20 B +0 0 B 20 B", "started anew"),
        (&[&late, &anew, "--since", &early], "+220 B", ""),
        (&[&late, &reborn], "(none)", "not of one running profile"),
        (&[&late, &worker], "307 B", ""),
        (&[&late, &reborn, "--sum"], "309 B", ""),
        (&[&late, &early, &worker], "307 B", "left out 1 file of"),
        (&[&late, &worker, &other_run], "315 B", "more than one `snug run`"),
        (&[&late, &worker, "--since", &early], "+207 B", ""),
        (&[&late, "--since", &early, &worker], "+193 B", "no later profile of 1 earlier process,"),
    ] {
        let arguments = [&["top"], arguments].concat();
        let (first, said) = (&rows(&arguments, b"")[0], snug(&arguments, b"").err);
        assert!(
            first.starts_with(row) && said.contains(warning) && said.is_empty() == warning.is_empty(),
            "{arguments:?}: {first} {said}"
        );
    }
}

#[test]
fn a_raw_profile_of_the_first_version_opens_with_its_symbols_and_can_be_named() {
    let file = stored("raw.pb.gz");
    let outcome = snug(&["top", &file], b"");
    assert_eq!(rows(&["top", &file], b"")[0], "2.0 KiB 100% 2 2.0 KiB app::keep()");
    assert!(
        outcome.err.contains("/srv/demo/app is gone") && outcome.err.contains("--elf"),
        "{}",
        outcome.err
    );
    assert_eq!(snug(&["top", &file, "--elf", "/no/such/file"], b"").status, 2);
}

#[test]
#[cfg(target_os = "linux")]
fn callers_take_memory_in_proportion_to_the_file() {
    // Copies of the names for each site would come to 400 MB.
    let names: Vec<String> = (0..100).map(|number| format!("f{number}{} a.c", "x".repeat(2000))).collect();
    let mut profile = profile("inuse_space", &[(1, &names.iter().map(String::as_str).collect::<Vec<_>>())]);
    let stack =
        |seed: u64| (0..100).map(|depth| 1 + (seed / [1, 100][depth as usize % 2] + depth) % 100).collect();
    profile.sample = (0..2000).map(|seed| Sample { location_id: stack(seed), value: vec![1] }).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, profile.to_bytes()).unwrap();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", r#"ulimit -d 100000; exec "$0" top "$1" --callers 99"#, env!("CARGO_BIN_EXE_snug")]);
    let outcome = shell.arg(file.path()).output().unwrap();
    assert!(
        String::from_utf8_lossy(&outcome.stdout).ends_with("at 1980 more sites, which --all lists\n"),
        "{:?}",
        outcome.stderr
    );
}

#[test]
fn names_cannot_steer_the_terminal() {
    let bytes = profile("inuse_space", &[(1, &["red\x1b[31m\nline \u{202e}a.c"])]).to_bytes();
    assert_eq!(rows(&["top", "-"], &bytes), [r"1 B 100% 0 0 B red\u{1b}[31m\nline \u{202e}a.c:7"]);
}

#[test]
fn a_damaged_or_foreign_profile_is_refused_with_its_cause() {
    let (whole, file) = (stored_bytes(), std::fs::read(stored("service.pb.gz")).unwrap());
    let changed = |change: fn(&mut Profile)| {
        let mut profile = Profile::parse(&whole).unwrap();
        change(&mut profile);
        profile.to_bytes()
    };
    let mut flipped = file.clone();
    flipped[file.len() - 6] ^= 1;
    for (bytes, cause) in [
        (file[..file.len() / 2].to_vec(), "damaged"),
        (flipped, "damaged"),
        (whole[..whole.len() / 2].to_vec(), "damaged"),
        (changed(|it| it.string_table.truncate(12)), "no string number"),
        (changed(|it| it.location.truncate(2)), "no location"),
        (changed(|it| it.function.clear()), "no function"),
        (changed(|it| it.mapping.clear()), "no mapping"),
        (changed(|it| it.location[1].id = 1), "location 1 twice"),
        (changed(|it| it.sample[0].value.truncate(2)), "2 values, and not 5"),
        (profile("cpu", &[]).to_bytes(), "not a heap profile: it counts cpu"),
    ] {
        for outcome in ["top", "view"].map(|command| snug(&[command, "-"], &bytes)) {
            assert!(
                outcome.status == 2 && outcome.err.contains(cause) && outcome.out.is_empty(),
                "{cause}: {}",
                outcome.err
            );
        }
    }
    for (bytes, cause) in [
        (&b""[..], "is empty"),
        (b"{\"heap_size\":1}", "not a profile"),
        (b"heap_v2/524288\n", "not a profile"),
    ] {
        let outcome = snug(&["top", "-"], bytes);
        assert!(outcome.status == 2 && outcome.err.contains(cause), "{}", outcome.err);
    }
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(14), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_change_of_a_profile_crashes_the_reader(changes in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let mut bytes = stored_bytes();
        let len = bytes.len();
        changes.into_iter().for_each(|(place, byte)| bytes[place % len] = byte);
        let outcome = snug(&["top", "-"], &bytes);
        prop_assert!(outcome.status == 0 || outcome.status == 2 && outcome.err.starts_with("<stdin>: "), "{}", outcome.err);
    }
}
