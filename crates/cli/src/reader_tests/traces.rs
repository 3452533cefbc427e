//! The trace reader, from bytes to a replay.

use super::{capture, config, essence, read, valid};
use crate::read::input::Input;
use crate::read::trace::{Capture, Kind};
use crate::replay::{Arena, Replay};
use proptest::prelude::*;
use std::io::Write;

#[test]
fn each_mistake_has_its_line_and_its_cause() {
    let cases = [
        ("a 1 8 8\nf 2\n", "t:2: unknown slot 2"),
        ("a 1 8 8\nf 1\n\nf 1", "t:4: double free: slot 1 was given up on line 2"),
        ("a 1 8 8\nr 1 9 0x2\nr 1 5\n", "t:3: resize after free"),
        ("a 1 8 8\r\na 0x1 8 8\r\n", "t:2: slot 0x1 is still in use from line 1"),
        ("a 1 8 8\na 2 8 8\nr 1 9 2\n", "t:3: slot 2 is still in use"),
        ("a 1 8 24\n", "t:1: the alignment 24 is not a power of two"),
        ("a 1 8 0\n", "t:1: the alignment 0 is not"),
        ("a 1 -8 8\n", "t:1: the size `-8` is not a whole number"),
        ("a 18446744073709551616 8 8\n", "t:1: the slot `18446744073709551616` is not"),
        ("a 1 99999999999 8\n", "t:1: the size 99999999999 is above the limit"),
        ("a 1 8 8\na 2 8\n", "t:2: the alignment is missing"),
        ("a 1 8 8 9\n", "t:1: `9` follows"),
        ("x 1 8 8\na 1 8 8\n", "t:1: unknown operation `x`"),
        ("# snugalloc trace 1\na 0x2000 8 8\nf 0x2010\n", "t:3: unknown slot 0x2010"),
        ("f 0x2000\nf 0x2000\na 0x2000 8 8\n", "t:2: double free"),
        ("boot\na 1 50 4\na 10 50 4\nf 1\nf 1\nbye\n", "t:5: double free"),
        ("Test\na 1 100 4\na 2 5K 4\n", "t:3: the size `5K`"),
        (
            "a 0x2000 8 8\nf0x2000\na 0x2000 8 8\n",
            "t:3: slot 0x2000 is still in use from line 1; t:2: may be",
        ),
        ("# #1@2~b2b0\n", "t:1: the trace has no operations"),
        ("f 0x2000\n", "t:1: the trace only frees unknown slots"),
        ("[1] a 0x2000 8 8\r\r\n[2] hi\r\r\n[3] f 0x2000\r\r\n[4] f 0x2000\r\r\nbye", "t:4: double free"),
        ("I: a 0x2000 8 8\nI: a 0x2010 8\nI: f 0x2000\n", "t:2: the alignment is missing"),
        ("I: a 0x2000 8 8\nI: a 0x2010 8 8f 0x2000\nI: f 0x2010\n", "t:2: `I: a 0x2010 8 8` runs into"),
        ("boot\n# snugalloc trace 2\na 1 8 8\n", "t:2: trace version 2 is newer"),
        ("# Version: 99\n", "t:1: trace version 99 is newer"),
        ("", "t:1: the trace has no operations"),
        ("\n{\"version\":1}", "t:2: the trace has no operations"),
    ];
    for (text, start) in cases {
        assert!(read(text).unwrap_err().starts_with(start), "{text:?}: {:?}", read(text));
    }
    let endless = Input::new("t".into(), Box::new(std::io::repeat(b'7'))).and_then(Capture::read);
    assert!(endless.unwrap_err().to_string().starts_with("t:1: the line is longer"));
}

#[test]
fn other_comments_are_only_comments() {
    let Capture { runs, remarks } =
        capture("# firmware version 3\n# trace 2\na 0xFFFFFFFFFFFFFFFF 0 1 # why\n# version 7\n# failed: 2024-01\n# failed 0x5a 8\n")
            .unwrap();
    assert_eq!(
        runs[0].operations.iter().map(|it| (it.kind, it.size())).collect::<Vec<_>>(),
        [(Kind::Allocate, 0), (Kind::Failed, 90)]
    );
    assert!(remarks.warnings().is_empty());
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_form_reads_as_the_clean_one((text, peak) in valid()) {
        let (clean, marked) = (read(&*text).unwrap(), format!("\u{feff}{text}"));
        prop_assert_eq!(clean.peak, peak);
        let wide = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        let texts = [
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            text.replace('\n', " \n\n").replace(' ', "\t "),
            text.to_uppercase(),
            text.trim_end().into(),
            marked.clone(),
            format!("A boot banner\n\x1b[32mv1.2\0\n{text}"),
        ];
        let binaries = [
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(&text, u16::to_le_bytes),
            gzip(&wide(&marked, u16::to_le_bytes)),
            [gzip(&text.as_bytes()[..5]), gzip(&text.as_bytes()[5..])].concat(),
        ];
        for form in texts.map(String::into_bytes).into_iter().chain(binaries) {
            prop_assert_eq!(essence(&read(form).unwrap()), essence(&clean));
        }
    }

    #[test]
    fn a_cut_anywhere_loses_at_most_the_last_line((text, _) in valid()) {
        let text = format!("# snugalloc trace 1\n{text}");
        let clean = read(&*text).unwrap();
        for len in (text.match_indices('\n').nth(1).unwrap().0..text.len()).rev().take(80) {
            let (Capture { runs, remarks }, whole) = (capture(&text[..len]).unwrap(), text[..len].matches('\n').count() - 1);
            let cut = &runs[0];
            prop_assert_eq!(&cut.operations[..whole], &clean.operations[..whole]);
            prop_assert!(cut.operations.len() + remarks.warnings().iter().filter(|it| it.contains("cut short") || it.contains("may be a")).count() == text[..len].lines().count() - 1);
        }
    }

    #[test]
    fn a_damaged_trace_is_refused_or_replays((text, _) in valid(), place: prop::sample::Index, byte in prop::sample::select(b"arf0189x #\n\xff")) {
        let mut bytes = text.into_bytes();
        *place.get_mut(&mut bytes) = byte;
        match read(bytes) {
            Err(message) => prop_assert!(message.starts_with("t:")),
            Ok(trace) => {
                let mut arena = Arena::default();
                let mut replay = Replay::new(&trace, &mut arena, &[50_000], 0, snugalloc::Fit::Best).unwrap();
                replay.finish();
                prop_assert!(replay.heap().check().is_ok());
            }
        }
    }
}
