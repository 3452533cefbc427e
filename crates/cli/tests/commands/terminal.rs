//! `snug play --animate` on a terminal of 80 by 24.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::process::Command;
use std::ptr::null_mut;

/// The end that a user has, and the program's.
fn terminal() -> [File; 2] {
    let (mut ours, mut theirs, mut size) =
        (0, 0, libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 });
    // SAFETY: the pointers are to locals or null, and the descriptors are new.
    unsafe {
        assert_eq!(libc::openpty(&mut ours, &mut theirs, null_mut(), null_mut(), &raw mut size), 0);
        [ours, theirs].map(|descriptor| File::from_raw_fd(descriptor))
    }
}

fn echoes(terminal: &File) -> bool {
    // SAFETY: zeros are valid settings, which the call fills.
    unsafe {
        let mut settings: libc::termios = std::mem::zeroed();
        libc::tcgetattr(terminal.as_raw_fd(), &mut settings) == 0 && settings.c_lflag & libc::ECHO != 0
    }
}

#[test]
fn frames_fit_and_keys_pause_and_quit() {
    let [mut user, theirs] = terminal();
    let mut command = Command::new("setsid");
    command.args([
        "--ctty",
        env!("CARGO_BIN_EXE_snug"),
        "play",
        "--animate",
        &super::sample("../compare/traces/lua.trace.gz"),
    ]);
    command.env("TERM", "xterm").env("NO_COLOR", "1");
    let mut child = command.stdin(theirs.try_clone().unwrap()).stdout(theirs).spawn().unwrap();
    drop(command);
    let mut lines = BufReader::new(user.try_clone().unwrap()).lines().map_while(Result::ok);
    let mut up_to = |last: &str| {
        let mut seen = Vec::new();
        while seen.last().is_none_or(|line: &String| !line.contains(last)) {
            seen.push(lines.next().expect(last).rsplit("\x1b[K").next().unwrap().to_owned());
        }
        seen
    };
    let frame = up_to("Space pauses");
    assert!(frame.len() > 12 && frame.len() < 24 && frame.iter().all(|line| line.len() <= 80), "{frame:#?}");
    assert!(!echoes(&user));

    let title = |seen: Vec<String>| seen.into_iter().rfind(|line| line.starts_with("line ")).unwrap();
    user.write_all(b" ").unwrap();
    let paused = title(up_to("Paused"));
    std::thread::sleep(std::time::Duration::from_millis(300));
    user.write_all(b" q").unwrap();
    assert_eq!(title(up_to("Space pauses")), paused);
    assert!(up_to("Finished").iter().filter(|line| line.contains("Space pauses")).count() < 100);
    assert!(child.wait().unwrap().success() && echoes(&user));
}
