//! What scripts rely on: JSON, completions and exit statuses.

use super::{sample, snug, stored};
use serde_json::{Value, json};

fn answer(arguments: &[&str], input: &str, status: i32) -> Value {
    let outcome = snug(&[arguments, &["--json"]].concat(), input.as_bytes());
    assert_eq!(outcome.status, status, "{}", outcome.err);
    serde_json::from_str(&outcome.out).unwrap()
}

#[test]
fn size_and_compare_say_what_their_text_does() {
    let trace = sample("sensor.trace");
    let (sized, compared) = (answer(&["size", &trace], "", 0), answer(&["compare", &trace], "", 0));
    assert_eq!(
        sized["least_heap_bytes"].to_string(),
        snug(&["size", &trace], b"").out.lines().last().unwrap()
    );
    assert_eq!((&sized["peak_bytes"], &sized["is_lower_bound"]), (&json!(3092), &json!(false)));
    assert_eq!(
        (&compared["fits"][0]["least_heap_bytes"], &compared["fits"][3]["fit"]),
        (&sized["least_heap_bytes"], &json!("worst"))
    );
    let late = answer(&["size", "-"], "hello\nf 0x2000\na 0x2000 8 8\n", 0);
    assert_eq!((&late["is_lower_bound"], &late["skipped_lines"]), (&json!(true), &json!(1)));
}

#[test]
fn play_names_the_blocks_in_the_way() {
    let trace =
        "a 1 300 8\na 2 8 8\na 3 8 8\na 4 300 8\na 5 16 8\na 6 200 8\na 7 8 8\nf 1\nf 4\nf 6\na 8 500 8\n";
    let played = answer(&["play", "-", "--heap", "1K"], trace, 1);
    assert_eq!(
        (&played["is_finished"], &played["failure"]["verdict"]),
        (&json!(false), &json!("fragmented"))
    );
    assert_eq!(
        played["failure"]["pins"],
        json!([{"slot": "5", "size": 16, "align": 8, "line": 5, "source": null}])
    );
    assert_eq!((&played["live_bytes"], &played["groups"][0]["blocks"]), (&json!(40), &json!(3)));
    assert_eq!(
        answer(&["play", "-", "--heap", "1K"], &trace.replace("a 8", "f 5\na 8"), 0)["failure"],
        Value::Null
    );
}

#[test]
fn top_lists_every_site_and_what_grew() {
    let profile = stored("service.pb.gz");
    let listed = answer(&["top", &profile], "", 0);
    let bytes: Vec<i64> =
        listed["sites"].as_array().unwrap().iter().map(|it| it["live_bytes"].as_i64().unwrap()).collect();
    assert!(bytes.iter().rev().is_sorted() && listed["live_bytes"] == bytes.iter().sum::<i64>());
    assert_eq!(listed["sites"][0]["calls"][0]["function"], "log_request");
    let growth = answer(&["top", &profile, &profile], "", 0);
    assert_eq!((&growth["sites"], &growth["before"]["live_bytes"]), (&json!([]), &listed["live_bytes"]));
}

#[test]
fn each_shell_gets_its_completions() {
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        assert!(snug(&["completions", shell], b"").out.contains("animate"), "{shell}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn running_out_of_its_own_memory_is_status_2() {
    let script = "ulimit -v 150000; yes '# failed 8 8' | \"$0\" size -";
    let output =
        std::process::Command::new("sh").args(["-c", script, env!("CARGO_BIN_EXE_snug")]).output().unwrap();
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("snug: out of memory"));
}
