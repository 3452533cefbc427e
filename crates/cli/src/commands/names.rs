//! `snug names`: the reports of guarded blocks in a log, with functions and lines in place of addresses.

use crate::failure::{Failure, tell};
use crate::read::input::Input;
use snugalloc::profile::Names;
use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, Cursor, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The log, or - for standard input; its other lines are printed as they are
    #[arg(default_value = "-")]
    file: PathBuf,
    /// A program or a library, or its debug information, that is not where the log says; it is known by its build id
    #[arg(long, value_name = "FILE")]
    elf: Vec<PathBuf>,
    /// The report itself, to print on standard error: the library passes it so under `snug run`.
    #[arg(long, hide = true)]
    report: Option<OsString>,
}

/// A line such as `snugalloc:   #0 0x11a9 in /usr/bin/server (build id 5e1f)`, after whatever a logger has put before it.
struct Frame<'line> {
    /// The line up to the address.
    front: &'line [u8],
    is_innermost: bool,
    address: u64,
    path: PathBuf,
    build_id: Vec<u8>,
}

fn split<'a>(text: &'a [u8], at: &str) -> Option<(&'a [u8], &'a [u8])> {
    memchr::memmem::find(text, at.as_bytes()).map(|start| (&text[..start], &text[start + at.len()..]))
}

impl<'line> Frame<'line> {
    fn parse(line: &'line [u8]) -> Option<Self> {
        let hex = |digits: &[u8]| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        let (depth, rest) =
            split(split(line, "snugalloc:")?.1.trim_ascii_start().strip_prefix(b"#")?, " 0x")?;
        let front = &line[..line.len() - rest.len() - "0x".len()];
        let (address, rest) = split(rest, " in ")?;
        let (path, rest) = split(rest, " (build id ")?;
        let digits = Some(split(rest, ")")?.0).filter(|&digits| digits != b"none").unwrap_or_default();
        let build_id = digits.chunks(2).map(|pair| hex(pair)?.try_into().ok()).collect::<Option<_>>()?;
        Some(Frame {
            front,
            is_innermost: depth == b"0",
            address: hex(address)?,
            path: OsStr::from_bytes(path).into(),
            build_id,
        })
    }
}

/// Copies the lines of `log` to `out`, and tells how many were frames.
fn name_frames(log: Input, elves: &[PathBuf], out: &mut impl Write) -> Result<usize, Failure> {
    let (mut names, mut frames, mut is_in_allocator) = (Names::default(), 0, false);
    for (number, line) in log.text.split(b'\n').enumerate() {
        let line = line.map_err(|error| Failure::at(&log.name, number + 1, error))?;
        let mut calls = Vec::new();
        let frame = Frame::parse(&line).inspect(|frame| {
            let paths = elves.iter().filter(|_| !frame.build_id.is_empty()).chain([&frame.path]);
            let mut found = paths.map(|path| names.at(path.clone(), frame.build_id.clone(), frame.address));
            calls = found.find(|calls| !calls.is_empty()).unwrap_or_default();
            frames += 1;
            is_in_allocator = (is_in_allocator || frame.is_innermost) && !calls.is_empty();
        });
        let Some(frame) = frame.filter(|_| !calls.is_empty()) else {
            out.write_all(&[&line[..], b"\n"].concat())?;
            continue;
        };
        // A stack starts where it leaves the allocator.
        let own = if is_in_allocator {
            calls.iter().rposition(|&(_, is_ours)| is_ours).map_or(0, |last| last + 1)
        } else {
            0
        };
        is_in_allocator &= own == calls.len();
        for (call, _) in &calls[own..] {
            out.write_all(&[frame.front, call.as_bytes(), b"\n"].concat())?;
        }
    }
    Ok(frames)
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    if let Some(report) = &options.report {
        // One write keeps the report in one piece among other processes' lines.
        let mut named = Vec::new();
        name_frames(
            Input::new("the report".into(), Box::new(Cursor::new(report.as_bytes().to_vec())))?,
            &[],
            &mut named,
        )?;
        return Ok(io::stderr().write_all(&named).map(|()| ExitCode::SUCCESS)?);
    }
    for path in &options.elf {
        std::fs::metadata(path).map_err(|error| Failure::of(path.display(), error))?;
    }
    let input = Input::open(&options.file)?;
    let name = input.name.clone();
    if name_frames(input, &options.elf, out)? == 0 {
        tell(format_args!("snug: warning: {name} has no frame of a report from snugalloc"));
    }
    Ok(ExitCode::SUCCESS)
}
