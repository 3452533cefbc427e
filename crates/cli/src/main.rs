//! `snug`: draws heap snapshots and profiles, replays allocation traces, and runs programs on the C library.

mod commands;
mod draw;
mod failure;
mod memory;
mod progress;
mod read;
#[cfg(test)]
mod reader_tests;
mod replay;
mod sites;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use commands::{compare, play, size, top, view};
#[cfg(can_preload)]
use commands::{names, run};
use failure::Failure;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

/// See a heap: why did this allocation fail, how large must the heap be, and which code holds the memory?
///
/// A file may be gzipped, and `-` is standard input. The exit status is 1 when a replay runs out of
/// memory, and 2 for bad input, a failed write, or too little memory for snug itself.
#[derive(Parser)]
#[command(name = "snug", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Draw a snapshot or the heaps in a dump of RAM, or list the sites of profiles; with --html, as a page
    View(view::Options),
    /// List the call sites that hold the memory in some profiles, or those that grew between two
    Top(top::Options),
    /// Find the least heap in which a trace finishes; the last line is that number of bytes
    Size(size::Options),
    /// Replay a trace, and list what is still allocated or show why memory ran out
    Play(play::Options),
    /// Tabulate best, first, next and worst fit on a trace
    Compare(compare::Options),
    /// Run a program with snugalloc as its malloc
    #[cfg(can_preload)]
    Run(run::Options),
    /// Give names and lines to the stacks in a raw profile, or in a log that has a report of a guarded block
    #[cfg(can_preload)]
    Names(names::Options),
    /// Print a script that completes snug's commands and flags in a shell
    Completions {
        #[arg(ignore_case = true)]
        shell: Shell,
    },
}

fn complete(shell: Shell, out: &mut impl Write) -> Result<ExitCode, Failure> {
    // The generator would panic if it could not write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "snug", &mut script);
    out.write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let out = &mut io::stdout().lock();
    let outcome = match Arguments::parse().command {
        Command::View(options) => view::run(&options, out),
        Command::Top(options) => top::run(&options, out),
        Command::Size(options) => size::run(&options, out),
        Command::Play(options) => play::run(&options, out),
        Command::Compare(options) => compare::run(&options, out),
        Command::Completions { shell } => complete(shell, out),
        #[cfg(can_preload)]
        Command::Run(options) => run::run(&options),
        #[cfg(can_preload)]
        Command::Names(options) => names::run(&options, out),
    };
    match outcome {
        Ok(status) => status,
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(failure) => {
            failure::tell(&failure);
            ExitCode::from(failure::STATUS)
        }
    }
}
