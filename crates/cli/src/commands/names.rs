//! `snug names`: a profile, or the reports of guarded blocks in a log, with functions and lines in place of addresses.

use super::profiles::expect_present;
use crate::failure::{Failure, tell};
use crate::read::input::Input;
use crate::read::profile::{self, HeapProfile, is_profile};
use snugalloc::inspect::replace_file;
use snugalloc::profile::Namer;
use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, Cursor, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The profile or the log, or - for standard input; a log's other lines are printed as they are
    #[arg(default_value = "-")]
    file: PathBuf,
    /// A program or a library, or its debug information, that is not where it ran; or a folder of such
    #[arg(long, value_name = "FILE")]
    elf: Vec<PathBuf>,
    /// Save the result in this file, which may be the input, and do not print it
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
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
    let (mut names, mut frames, mut is_in_allocator) = (Namer::new(elves), 0, false);
    for (number, line) in log.text.split(b'\n').enumerate() {
        let line = line.map_err(|error| Failure::at(&log.name, number + 1, error))?;
        let mut calls = Vec::new();
        let frame = Frame::parse(&line).inspect(|frame| {
            calls = names.calls_at(frame.path.clone(), frame.build_id.clone(), frame.address);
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

/// The profile in `input`, named and gzipped.
fn name_profile(input: Input, elves: &[PathBuf], out: &mut impl Write) -> Result<(), Failure> {
    let (name, saved) = (input.name.clone(), profile::parse(input)?);
    // Reading it first gives a damaged profile an error that names the damage.
    HeapProfile::of(name.clone(), &saved)?;
    let named = Namer::new(elves)
        .name_saved(&saved)
        .ok_or_else(|| Failure::of(&name, "this profile is not one of snugalloc's"))?;
    HeapProfile::of(name, &named)?.hints().iter().for_each(tell);
    Ok(named.write_gzipped(out)?)
}

fn name(options: &Options, is_terminal: bool, out: &mut impl Write) -> Result<(), Failure> {
    let (front, input) = Input::open(&options.file)?.front()?;
    let name = input.name.clone();
    if is_profile(&front) && is_terminal {
        return Err(Failure::of(name, "a profile is not text: name a file for it with --output"));
    } else if is_profile(&front) {
        name_profile(input, &options.elf, out)?;
    } else if name_frames(input, &options.elf, out)? == 0 {
        tell(format_args!("snug: warning: {name} has no frame of a report from snugalloc"));
    }
    Ok(out.flush()?)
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
    expect_present(&options.elf)?;
    let Some(path) = &options.output else {
        return name(options, io::stdout().is_terminal(), out).map(|()| ExitCode::SUCCESS);
    };
    let mut named = Vec::new();
    name(options, false, &mut named)?;
    let saved = replace_file(path, &mut |file| file.write_all(&named));
    saved
        .map(|()| ExitCode::SUCCESS)
        .map_err(|error| Failure::of(path.display(), format_args!("cannot write there: {error}")))
}
