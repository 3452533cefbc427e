//! Tests that need a process to themselves.

// The crate's own tests have no prelude but that of `core`.
use std::prelude::rust_2024::*;
use std::process::{Command, Output};

/// The emulator, with its arguments, that this test program runs under.
fn emulator() -> Option<String> {
    std::env::var("SNUG_TEST_EMULATOR").ok()
}

/// An emulator is slow. It also keeps limits and resident sizes to itself, so the tests of those are ignored.
pub fn is_emulated() -> bool {
    cfg!(emulated) || emulator().is_some()
}

/// The case that this process was started for by [`spawn`].
pub fn case() -> Option<String> {
    std::env::var("SNUG_TEST_CASE").ok().inspect(|_| wait_for_the_harness())
}

/// The harness's own thread still allocates a little after it has started a test, and then sleeps until the test ends.
fn wait_for_the_harness() {
    let path = std::format!("/proc/self/task/{}/status", std::process::id());
    let is_asleep = || {
        std::thread::sleep(std::time::Duration::from_millis(1));
        std::fs::read_to_string(&path).map_or(true, |status| status.contains("State:\tS"))
    };
    // One look could find it waiting for a lock that this thread has. After a few seconds the test goes on, and does not hang.
    (0..2000).any(|_| is_asleep() && is_asleep());
}

/// Runs the current test again in a new process, in which [`case`] gives `case`.
pub fn spawn(case: &str) -> Output {
    spawn_with(case, &[])
}

/// The same, with these environment `variables`.
pub fn spawn_with(case: &str, variables: &[(&str, &str)]) -> Output {
    let (program, emulator) = (std::env::current_exe().unwrap(), emulator().unwrap_or_default());
    let mut words = emulator.split_whitespace().map(Into::into).chain([program.into_os_string()]);
    let mut command = Command::new::<std::ffi::OsString>(words.next().unwrap());
    command.args(words).args([
        "--exact",
        std::thread::current().name().unwrap(),
        "--nocapture",
        "--include-ignored",
    ]);
    command.env("SNUG_TEST_CASE", case).envs(variables.iter().copied()).output().unwrap()
}

/// Ends this process if it is still there after `seconds`.
pub fn end_after(seconds: u32) {
    #[cfg(unix)]
    unsafe extern "C" {
        safe fn alarm(seconds: u32) -> u32;
    }
    #[cfg(unix)]
    alarm(seconds);
    #[cfg(not(unix))]
    let _ = seconds;
}

/// Runs `work` in a process of its own, which is ended if it hangs, and gives what that printed.
pub fn alone(work: impl FnOnce()) -> String {
    if case().is_some() {
        end_after(150);
        work();
        return String::new();
    }
    let output = spawn("alone");
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && printed.contains("1 passed"), "{}\n{printed}", output.status);
    printed
}

/// A figure of this process's status file, in bytes.
#[cfg(target_os = "linux")]
pub fn status(key: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(key)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}
