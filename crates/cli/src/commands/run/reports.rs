//! Running a program as a child, and collecting its reports.

use super::options::Options;
use super::sampling::{Files, Sampling};
use super::{library, program, relay, signals, trace};
use crate::failure::{Failure, STATUS, tell};
use snugalloc::inspect::TraceRing;
use snugalloc::profile::Channel;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

/// The full path of a report, which is shown now to be writable. The program may change its folder.
fn destination(path: &Path) -> Result<PathBuf, Failure> {
    let failure = |error: io::Error| Failure::of(path.display(), format_args!("cannot write there: {error}"));
    let full = std::path::absolute(path).map_err(failure)?;
    match fs::metadata(&full) {
        Ok(old) if old.is_dir() => Err(failure(ErrorKind::IsADirectory.into())),
        Ok(old) if !old.is_file() => Ok(full),
        _ => tempfile::tempfile_in(full.parent().unwrap_or(&full)).map(|_| full).map_err(failure),
    }
}

/// Those of the snapshot, the trace and the profile.
fn destinations(options: &Options) -> Result<[Option<PathBuf>; 3], Failure> {
    for (flag, path) in
        [("--snapshot", &options.snapshot), ("--trace", &options.trace), ("--profile", &options.profile)]
    {
        if path.as_deref() == Some(Path::new("-")) {
            let cause = format_args!("{flag} needs the name of a file: standard output is the program's");
            return Err(Failure::of("snug", cause));
        }
    }
    let [snapshot, trace, profile] = [&options.snapshot, &options.trace, &options.profile]
        .map(|path| path.as_deref().map(destination).transpose());
    let paths = [snapshot?, trace?, profile?];
    if (0..paths.len()).any(|one| paths[one].is_some() && paths[..one].contains(&paths[one])) {
        return Err(Failure::of("snug", "the snapshot, the trace and the profile need a file each"));
    }
    Ok(paths)
}

/// `program` is the file that the command names.
pub fn run(options: &Options, library: &Path, program: &Path) -> Result<ExitCode, Failure> {
    let own_failure = |error: io::Error| Failure::of("snug", error);
    // The statistics come through a file, because the program may have closed its standard error. They
    // also show that it came to its end.
    let folder = tempfile::tempdir().map_err(own_failure)?;
    let stats = std::path::absolute(folder.path().join("stats")).map_err(own_failure)?;
    let [snapshot, trace, profile] = destinations(options)?;
    let [ring, failed] = ["ring", "failed"].map(|name| stats.with_file_name(name));
    let copier = trace.map(|trace| trace::Copier::start(&ring, trace)).transpose()?;
    let files = Files { profile, snapshot: snapshot.clone() };
    let sampling = match library::knows(library, &[Channel::VARIABLE])
        .then(|| Sampling::start(options, files))
    {
        Some(Err(error)) if options.needs_channel() => {
            return Err(Failure::of("snug", format_args!("cannot share memory with the program: {error}")));
        }
        sampling => sampling.and_then(Result::ok),
    };

    let mut command = signals::command(env::current_exe().map_err(own_failure)?);
    command.args(["run", "--reporting", "--library"]).arg(library);
    command.args(options.guard.map(|one_in| format!("--guard={one_in}"))).arg("--").args(&options.command);
    command.env_remove("SNUG_TRACE");
    for (variable, path) in [
        ("SNUG_STATS".as_ref(), Some(stats.clone())),
        ("SNUG_SNAPSHOT".as_ref(), snapshot),
        ("SNUG_FAILED".as_ref(), Some(failed.clone())),
        (OsStr::from_bytes(TraceRing::VARIABLE.to_bytes()), copier.is_some().then_some(ring)),
        (OsStr::from_bytes(Channel::VARIABLE.to_bytes()), sampling.as_ref().map(Sampling::path)),
    ] {
        command.env(variable, path.unwrap_or_default());
    }
    let is_request = |signal: i32| {
        sampling.as_ref().filter(|_| options.on_signal == Some(signal)).map(Sampling::ask).is_some()
    };
    let (status, process) = relay::run(command, &is_request).map_err(own_failure)?;

    let copied = copier.map_or(Ok(()), trace::Copier::finish);
    let stats = fs::read(stats);
    match &stats {
        Ok(text) if options.stats => _ = io::stderr().write_all(text),
        Err(_) if options.stats || options.snapshot.is_some() => tell(
            "snug: no statistics or snapshot at its exit: the program ended by a signal or by _exit, or dropped the library",
        ),
        _ => {}
    }
    let last_program = sampling.as_ref().and_then(Sampling::program);
    if let Some(last) = last_program.filter(|last| fs::canonicalize(program).ok().as_ref() != Some(last)) {
        program::warn_of_own_allocator(&last);
    }
    let saved = sampling.map_or(Ok(()), |sampling| sampling.finish(stats.is_ok(), process));
    let written = match fs::read(failed) {
        Ok(said) if said.is_empty() => Err(Failure::of("snug", "a report could not be written")),
        Ok(said) => {
            Err(Failure::of("snug: a report is missing", String::from_utf8_lossy(said.trim_ascii_end())))
        }
        Err(_) => Ok(()),
    };
    drop(folder);
    let failures: Vec<Failure> = [copied, written, saved].into_iter().filter_map(Result::err).collect();
    failures.iter().for_each(tell);
    // The program's own failure says more.
    Ok(if status.success() && !failures.is_empty() { ExitCode::from(STATUS) } else { relay::pass_on(status) })
}
