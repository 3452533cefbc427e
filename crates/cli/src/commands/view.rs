//! `snug view`: a snapshot, drawn.

use crate::draw::page;
use crate::draw::picture::draw;
use crate::failure::Failure;
use crate::read::snapshot;
use crate::replay::film::Film;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The snapshot, or - for standard input
    snapshot: PathBuf,
    /// Also write a page that shows it in a browser
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// List every block, however many there are
    #[arg(long)]
    all: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    options.html.as_ref().map_or(Ok(()), |html| page::expect_destination(&options.snapshot, html))?;
    let (name, snapshot) = snapshot::open(&options.snapshot)?;
    if let Some(path) = &options.html {
        page::save(&Film::of_snapshot(name, &snapshot), path)?;
    }
    draw(&snapshot, options.all, &mut BufWriter::new(out)).map(|()| ExitCode::SUCCESS)
}
