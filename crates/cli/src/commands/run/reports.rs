//! Running a program as a child, and collecting its reports.

use super::followed::Link;
use super::options::Options;
use super::relay::Hooks;
use super::sampling::{Sampled, Sampling};
use super::{library, program, relay, signals, trace};
use crate::failure::{Failure, STATUS, tell};
use crate::read::profile::HeapProfile;
use snugalloc::inspect::{TraceRing, count};
use snugalloc::profile::{Channel, Series};
use std::ffi::{CStr, OsStr, OsString};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus};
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
    if options.children && paths[2].as_ref().is_some_and(|path| path.exists() && !path.is_file()) {
        return Err(Failure::of(
            "snug",
            "with --children, --profile needs an ordinary file: the others' go beside it",
        ));
    }
    Ok(paths)
}

/// Says what the user must know of the profiles. The first is at `path`, and its process has ended with this `status`.
fn tell_of_profiles(
    options: &Options,
    path: &Path,
    status: ExitStatus,
    first: &Link,
    sampled: &Sampled,
) -> Result<(), Failure> {
    let Some(profile) = &sampled.profile else { return Ok(()) };
    let only_started_others =
        profile.sample.is_empty() && (sampled.children > 0 || first.channel.has_left_out());
    if !only_started_others {
        if let Some(program) = first.channel.program().filter(|_| !first.channel.has_reported()) {
            let end = if status.code().is_none() {
                "ended by a signal"
            } else {
                "called _exit, or became a program without the library"
            };
            tell(format_args!(
                "snug: the profile is of {}, which {end}. It has no pins and no parts of resident memory.",
                program.display()
            ));
        }
        HeapProfile::of(path.display().to_string(), profile)?.hints().iter().for_each(tell);
    }
    if sampled.children > 0 {
        let (children, all) = (count(sampled.children, "other process"), Series::pattern(path));
        tell(format_args!("snug: also profiled {children}. This adds all up: snug top {}", all.display()));
    }
    match (first.channel.has_left_out(), options.children) {
        (false, _) => {}
        (true, false) => {
            tell("snug: the program's children were left out of the profile. --children profiles them too.")
        }
        (true, true) => tell(
            "snug: warning: some children were left out: snug was stopped, or they are in another network namespace",
        ),
    }
    Ok(())
}

/// Saves the last profiles once `program` has ended with this `status`, and gives what went wrong.
fn finish(sampling: Sampling, options: &Options, program: &Path, status: ExitStatus) -> Vec<Failure> {
    let (first, mut sampled) = (sampling.first(), sampling.finish());
    let is_another = |last: &PathBuf| fs::canonicalize(program).ok().as_ref() != Some(last);
    first.channel.program().filter(is_another).inspect(|last| program::warn_of_own_allocator(last));
    let told = options.profile.as_ref().map(|path| tell_of_profiles(options, path, status, &first, &sampled));
    sampled.failures.extend(told.and_then(Result::err));
    sampled.failures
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
    let start = || Sampling::start(options, profile, snapshot.as_ref());
    let sampling = match library::knows(library, &[Channel::VARIABLE]).then(start) {
        Some(Err(error)) if options.needs_channel() => {
            return Err(Failure::of("snug", format_args!("cannot share memory with the program: {error}")));
        }
        sampling => sampling.and_then(Result::ok),
    };

    let mut command = signals::command(env::current_exe().map_err(own_failure)?);
    command.args(["run", "--reporting", "--library"]).arg(library);
    command.args(options.guard.map(|one_in| format!("--guard={one_in}"))).arg("--").args(&options.command);
    if env::var_os("SNUG_PROFILE").is_some_and(|path| !path.is_empty()) {
        tell("snug: warning: SNUG_PROFILE is ignored, because snug run makes the reports");
    }
    command.env_remove("SNUG_TRACE").env_remove("SNUG_PROFILE");
    // A program that becomes another user could not write them, so they are only asked for if they are needed.
    let wants_stats = options.stats || snapshot.is_some();
    let address = sampling.as_ref().and_then(Sampling::address).map(|it| OsStr::from_bytes(it.text()).into());
    let values: [(&CStr, Option<OsString>); _] = [
        (c"SNUG_STATS", wants_stats.then(|| stats.clone().into())),
        (c"SNUG_SNAPSHOT", snapshot.clone().map(Into::into)),
        (c"SNUG_FAILED", Some(failed.clone().into())),
        (TraceRing::VARIABLE, copier.is_some().then(|| ring.into())),
        (Channel::VARIABLE, sampling.as_ref().map(|it| it.path().into())),
        (Channel::SERVER_VARIABLE, address),
        (Channel::CHILDREN_VARIABLE, options.children.then(|| "1".into())),
    ];
    for (variable, value) in values {
        command.env(OsStr::from_bytes(variable.to_bytes()), value.unwrap_or_default());
    }
    let hooks = Hooks {
        started: &|process| sampling.iter().for_each(|sampling| sampling.begin(process)),
        intercept: &|signal| {
            sampling.as_ref().filter(|_| options.on_signal == Some(signal)).map(Sampling::ask).is_some()
        },
        waits_for_all: options.children,
    };
    let (status, process) = relay::run(command, &hooks).map_err(own_failure)?;

    let copied = copier.map_or(Ok(()), trace::Copier::finish);
    let stats = fs::read(stats);
    match &stats {
        Ok(text) if options.stats => _ = io::stderr().write_all(text),
        Err(_) if wants_stats => tell(
            "snug: no statistics or snapshot at its exit: the program ended by a signal or by _exit, or became one without the library",
        ),
        _ => {}
    }
    if let Some(snapshot) = snapshot.filter(|_| stats.is_err()) {
        // It may have been killed in the middle of one.
        _ = fs::remove_file(snapshot.with_file_name(format!(".snug-{process}-0.tmp")));
    }
    let mut failures = sampling.map_or(Vec::new(), |sampling| finish(sampling, options, program, status));
    let written = match fs::read(failed) {
        Ok(said) if said.is_empty() => Err(Failure::of("snug", "a report could not be written")),
        Ok(said) => {
            Err(Failure::of("snug: a report is missing", String::from_utf8_lossy(said.trim_ascii_end())))
        }
        Err(_) => Ok(()),
    };
    drop(folder);
    failures.extend([copied, written].into_iter().filter_map(Result::err));
    failures.iter().for_each(tell);
    // The program's own failure says more.
    Ok(if status.success() && !failures.is_empty() { ExitCode::from(STATUS) } else { relay::pass_on(status) })
}
