//! `snug`: draws heap snapshots and profiles, replays allocation traces, and runs programs on the C library.

mod commands;
mod draw;
mod failure;
mod progress;
mod read;
mod replay;
mod sites;
#[cfg(test)]
mod trace_tests;

use clap::{Parser, Subcommand};
#[cfg(can_preload)]
use commands::run;
use commands::{compare, play, size, top, view};
use failure::Failure;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: snugalloc::SnugAlloc = snugalloc::SnugAlloc::new();

/// See a heap: why did this allocation fail, how large must the heap be, and which code holds the memory?
///
/// A file may be gzipped, and `-` is standard input. The exit status is 1 when a replay runs out of
/// memory, and 2 for bad input.
#[derive(Parser)]
#[command(name = "snug", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Draw a snapshot, or a profile as a flame graph
    View(view::Options),
    /// List the call sites that hold the memory in a profile, or those that grew between two
    Top(top::Options),
    /// Find the least heap in which a trace finishes; the last line is that number of bytes
    Size {
        /// The trace, or - for standard input
        trace: PathBuf,
        /// How free blocks are chosen
        #[arg(long, default_value = "best", ignore_case = true)]
        fit: replay::FitName,
    },
    /// Replay a trace, and list what is still allocated or show why memory ran out
    Play(play::Options),
    /// Tabulate best, first, next and worst fit on a trace
    Compare {
        /// The trace, or - for standard input
        trace: PathBuf,
    },
    /// Run a program with snugalloc as its malloc
    #[cfg(can_preload)]
    Run(run::Options),
}

fn main() -> ExitCode {
    let out = &mut io::stdout().lock();
    let outcome = match Arguments::parse().command {
        Command::View(options) => view::run(&options, out),
        Command::Top(options) => top::run(&options, out),
        Command::Size { trace, fit } => size::run(&trace, fit.into(), out),
        Command::Play(options) => play::run(&options, out),
        Command::Compare { trace } => compare::run(&trace, out),
        #[cfg(can_preload)]
        Command::Run(options) => run::run(&options),
    };
    match outcome {
        Ok(status) => status,
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(failure) => {
            failure::tell(&failure);
            ExitCode::from(2)
        }
    }
}
