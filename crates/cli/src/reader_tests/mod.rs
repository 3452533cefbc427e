//! The readers of traces, snapshots and dumps, on files as they come.

mod captures;
mod dumps;
mod rings;
mod snapshots;
mod traces;

use crate::read::input::Input;
use crate::read::trace::{Capture, Operation, Trace};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::io::Cursor;

fn config() -> ProptestConfig {
    let cases = std::env::var("PROPTEST_CASES").map_or(100, |cases| cases.parse().unwrap());
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn input(bytes: impl Into<Vec<u8>>) -> Input {
    Input::new("t".into(), Box::new(Cursor::new(bytes.into()))).unwrap()
}

fn capture(bytes: impl Into<Vec<u8>>) -> Result<Capture, String> {
    Capture::read(input(bytes)).map_err(|failure| failure.to_string())
}

/// The first run.
fn read(bytes: impl Into<Vec<u8>>) -> Result<Trace, String> {
    capture(bytes).map(|mut capture| capture.runs.remove(0))
}

fn essence(trace: &Trace) -> Vec<Operation> {
    let unnumbered = |mut operation: Operation| {
        operation.line = 0;
        operation
    };
    trace.operations.iter().copied().map(unnumbered).collect()
}

/// A valid trace, and the peak of its live bytes.
fn valid() -> impl Strategy<Value = (String, u64)> {
    prop::collection::vec((0..8_usize, 0..8_usize, 0..3000_u64, 0..8_u32), 1..60).prop_map(|steps| {
        let (mut sizes, mut text, mut peak) = ([None; 8], String::new(), 0);
        let name = |slot: usize| format!("{:#x}", 0x2000_0000 + slot * 0x48);
        for (slot, other, size, align) in steps {
            text += &match sizes[slot].take() {
                None => sizes[slot]
                    .replace(size)
                    .map_or(format!("a {} {size} {}\n", name(slot), 1 << align), |_| unreachable!()),
                Some(_) if sizes[other].is_some() => format!("f {}\n", name(slot)),
                Some(_) => sizes[other]
                    .replace(size)
                    .map_or(format!("r {} {size} {}\n", name(slot), name(other)), |_| unreachable!()),
            };
            peak = peak.max(sizes.iter().flatten().sum());
        }
        (text, peak)
    })
}

/// What terminals and loggers put before and after a line.
const FRAMES: [(&str, &str); 19] = [
    ("", ""),
    ("[2026-12-19 21:40:00.007] ", ""),
    ("21:40:00.007 -> ", ""),
    ("21:40:00.007 > ", ""),
    ("[   12.000031] ", ""),
    ("[12]", ""),
    ("0.000031 INFO  ", ""),
    ("0.000031 [INFO ] ", " (app src/main.rs:21)"),
    ("\x1b[0;32mI (301) heap: ", "\x1b[0m"),
    ("\u{241b}[0;32mI (301) heap: ", "\u{241b}[0m"),
    ("[00:00:01.250,000] \x1b[0m<inf> heap: ", "\x1b[0m"),
    ("[2026-12-19T21:40:00Z INFO  app::heap] ", ""),
    ("00> ", ""),
    ("\x1b[1;32muart:~$ \x1b[m\x1b[8D\x1b[J", ""),
    ("task#3 | ", ""),
    ("10:00:00,123 # ", ""),
    (" INFO main{id=1}: app: ", ""),
    ("Dec 19 21:40:00 board app[7]: ", "#015"),
    ("Loading config... ", ""),
];
const ENDINGS: [&str; 5] = ["\n", "\r\n", "\r\r\n", "\n\r", "\r"];
/// What applications print.
const MESSAGES: [&str; 32] = [
    "INFO - wifi connected",
    "\u{2514}\u{2500} app::sink @ src/main.rs:21",
    "a 5 second timeout has passed",
    "A0 0x3ffb1f20 A1 0x00000000",
    "r0 = 0x20000048 lr 0x080001ff",
    "sensor 3 of 5",
    "sensor 1 200",
    "buffer 0x20000048 64",
    "rxbuf 0x30000000",
    "got a 0xdeadbeef magic word",
    "x 12 13 14",
    "free heap 1234",
    "link [OK]",
    "[12.5] [ok]",
    "{\"temp\":21,\"size\":4}",
    "{\"version\":\"1.2\"}",
    "Config {",
    "}",
    "state {idle}",
    "he said \"hi\"",
    "panicked at src/main.rs:7:5:",
    "Terminating...",
    "200001a0: 0x4200123a 0x200001c0 0x42001234 0x00000001",
    "Backtrace: 0x400d1a2f 0x400d1234",
    "bfar 0x20000048 0x08001235",
    "i2c: r 0x68 2000",
    "i2c: R 0x1234 2",
    "spi r 0x40003000 4",
    "Plan A 1 5000 4",
    "A 0.98 0.01 0.02",
    "cfg \"mode\":1",
    "sent {\"offset\":12,\"len\":3}",
];

/// A way to send lines: their frame, their ending, and the messages that come before each.
#[derive(Clone, Debug)]
struct Wire(usize, usize, Vec<Option<usize>>);

fn wire() -> impl Strategy<Value = Wire> {
    let messages = prop::collection::vec(prop::option::weighted(0.4, 0..MESSAGES.len()), 1..40);
    (0..FRAMES.len(), 0..ENDINGS.len(), messages)
        .prop_map(|(frame, ending, messages)| Wire(frame, ending, messages))
}

impl Wire {
    /// The capture, and the number that each of the lines has in it.
    fn send(&self, text: &str) -> (String, Vec<u32>) {
        let ((front, back), ending) = (FRAMES[self.0], ENDINGS[self.1]);
        let (mut lines, mut numbers) = (vec!["picocom v3.1".to_owned()], Vec::new());
        for (line, message) in text.lines().zip(self.2.iter().cycle()) {
            lines.extend(message.map(|message| format!("{front}{}{back}", MESSAGES[message])));
            lines.push(format!("{front}{line}{back}"));
            numbers.push(lines.len() as u32);
        }
        (lines.join(ending) + ending + "Thanks for using picocom" + ending, numbers)
    }
}
