//! `snug run`: a program with the C library preloaded.
//!
//! With no report to make, this process becomes the program. Otherwise a second `snug` does, after naming
//! its own process as the only one that may write the reports, and this one waits for it.

mod followed;
mod library;
mod options;
mod program;
mod relay;
mod reports;
mod sampling;
mod signals;
mod trace;

pub use options::Options;

use crate::failure::{Failure, tell};
use std::env;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// The status that a shell gives for a program that cannot be started.
fn not_started(name: &OsString, error: &std::io::Error) -> ExitCode {
    tell(format_args!("snug: cannot run {}: {error}", name.display()));
    ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
}

pub fn run(options: &Options) -> Result<ExitCode, Failure> {
    let named = options
        .library
        .clone()
        .or(env::var_os("SNUG_LIBRARY").filter(|it| !it.is_empty()).map(PathBuf::from));
    let library = library::find(named, &options.variables(), options.children)?;
    let name = &options.command[0];
    let path = match program::find(name) {
        Ok(path) => path,
        Err(error) => return Ok(not_started(name, &error)),
    };
    program::expect_preloadable(&path, &options.command[1..], &library)?;
    // Such an allocator guards its own blocks.
    let only_guards = options.guard.is_some() && !options.wants_reports();
    if !options.reporting && !only_guards {
        program::warn_of_own_allocator(&path);
    }
    if options.wants_reports() {
        return reports::run(options, &library, &path);
    }
    let mut preload = library.into_os_string();
    env::var_os("LD_PRELOAD").inspect(|others| preload.extend([":".as_ref(), others.as_os_str()]));
    let mut command = signals::command(path);
    if options.reporting {
        command.env("SNUG_PID", std::process::id().to_string());
    }
    if let Some(one_in) = options.guard {
        command
            .env("SNUG_GUARD", one_in.to_string())
            .env("SNUG_NAMER", env::current_exe().unwrap_or_default());
    }
    Ok(not_started(name, &command.arg0(name).args(&options.command[1..]).env("LD_PRELOAD", preload).exec()))
}
