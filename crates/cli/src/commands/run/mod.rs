//! `snug run`: a program with the C library preloaded.
//!
//! With no report to make, this process becomes the program. Otherwise a second `snug` does, after naming
//! its own process as the only one that may write the reports, and this one waits for it.

mod program;
mod relay;
mod signals;
mod trace;

use crate::failure::{Failure, tell};
use std::ffi::OsString;
use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

const LIBRARY: &str = "libsnug.so";
/// The variables through which the library is told where to write, and in which process.
const REPORTS: [&str; 3] = ["SNUG_STATS", "SNUG_SNAPSHOT", "SNUG_RING"];
const PROCESS: &str = "SNUG_PID";

#[derive(clap::Args)]
pub struct Options {
    /// Print the heap's statistics on standard error when the program exits
    #[arg(long)]
    stats: bool,
    /// Save a snapshot when the program exits
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    /// Record every call
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// The path of libsnug.so [default: $SNUG_LIBRARY, or beside snug, or in ../lib from there]
    #[arg(long, value_name = "FILE")]
    library: Option<PathBuf>,
    #[arg(long, hide = true)]
    reporting: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

fn find_library(named: Option<PathBuf>) -> Result<PathBuf, Failure> {
    let folder =
        env::current_exe().ok().and_then(|program| Some(program.parent()?.to_owned())).unwrap_or_default();
    let places = named
        .map_or_else(|| vec![folder.join(LIBRARY), folder.join("../lib").join(LIBRARY)], |named| vec![named]);
    let library = places.iter().find_map(|place| fs::canonicalize(place).ok()).ok_or_else(|| {
        let cause = format!(
            "cannot find {}. In snugalloc's source, run `cargo build --release -p snugalloc-c`; then copy \
             target/release/{LIBRARY} to {}, or name it with --library or SNUG_LIBRARY",
            places[0].display(),
            folder.display()
        );
        Failure::of("snug", cause)
    })?;
    if library.as_os_str().as_encoded_bytes().iter().any(|byte| b" :".contains(byte)) {
        return Err(Failure::of(
            library.display(),
            "the loader cannot preload a path with a space or a colon: move the file",
        ));
    }
    Ok(library)
}

/// The full path of a report, which is shown now to be writable. The program may change its folder.
fn destination(path: &Path) -> Result<PathBuf, Failure> {
    let failure =
        |error: std::io::Error| Failure::of(path.display(), format_args!("cannot write there: {error}"));
    let full = std::path::absolute(path).map_err(failure)?;
    match fs::metadata(&full) {
        Ok(old) if old.is_dir() => Err(failure(ErrorKind::IsADirectory.into())),
        Ok(old) if !old.is_file() => Ok(full),
        _ => tempfile::tempfile_in(full.parent().unwrap_or(&full)).map(|_| full).map_err(failure),
    }
}

/// The status that a shell gives for a program that cannot be started.
fn not_started(name: &OsString, error: &std::io::Error) -> ExitCode {
    tell(format_args!("snug: cannot run {}: {error}", name.display()));
    ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

pub fn run(options: &Options) -> Result<ExitCode, Failure> {
    let library = find_library(
        options
            .library
            .clone()
            .or(env::var_os("SNUG_LIBRARY").filter(|it| !it.is_empty()).map(PathBuf::from)),
    )?;
    let name = &options.command[0];
    let path = match program::find(name) {
        Ok(path) => path,
        Err(error) => return Ok(not_started(name, &error)),
    };
    program::expect_preloadable(&path, &options.command[1..], &library)?;
    if options.stats || options.snapshot.is_some() || options.trace.is_some() {
        return run_with_reports(options, &library);
    }
    let mut preload = library.into_os_string();
    env::var_os("LD_PRELOAD").inspect(|others| preload.extend([":".as_ref(), others.as_os_str()]));
    let mut command = signals::command(path);
    if options.reporting {
        command.env(PROCESS, std::process::id().to_string());
    }
    Ok(not_started(name, &command.arg0(name).args(&options.command[1..]).env("LD_PRELOAD", preload).exec()))
}

fn run_with_reports(options: &Options, library: &Path) -> Result<ExitCode, Failure> {
    let own_failure = |error: std::io::Error| Failure::of("snug", error);
    // The statistics come through a file, because the program may have closed its standard error. They
    // also show that it came to its end.
    let folder = tempfile::tempdir().map_err(own_failure)?;
    let stats = std::path::absolute(folder.path().join("stats")).map_err(own_failure)?;
    let [snapshot, trace] =
        [&options.snapshot, &options.trace].map(|path| path.as_deref().map(destination).transpose());
    let (snapshot, trace) = (snapshot?, trace?);
    if snapshot.is_some() && snapshot == trace {
        return Err(Failure::of("snug", "the snapshot and the trace need a file each"));
    }
    let mut command = signals::command(env::current_exe().map_err(own_failure)?);
    command.args(["run", "--reporting", "--library"]).arg(library).arg("--").args(&options.command);
    command.env_remove("SNUG_TRACE");
    let ring = stats.with_file_name("ring");
    let copier = trace.map(|trace| trace::Copier::start(&ring, trace)).transpose()?;
    for (variable, path) in
        REPORTS.into_iter().zip([Some(stats.clone()), snapshot, copier.is_some().then_some(ring)])
    {
        command.env(variable, path.unwrap_or_default());
    }
    let status = relay::run(command).map_err(own_failure)?;
    copier.into_iter().for_each(trace::Copier::finish);
    match fs::read(stats) {
        Ok(text) if options.stats => _ = std::io::stderr().write_all(&text),
        Err(_) if options.stats || options.snapshot.is_some() => {
            tell(
                "snug: no statistics or snapshot: the program ended by a signal or by _exit, or dropped the library",
            );
        }
        _ => {}
    }
    drop(folder);
    Ok(relay::pass_on(status))
}
