//! `snug view`: a snapshot or a profile, drawn.

use crate::draw::listing::Listing;
use crate::draw::page;
use crate::draw::picture::draw;
use crate::failure::Failure;
use crate::read::input::Input;
use crate::read::profile::{HeapProfile, is_profile};
use crate::read::snapshot;
use crate::replay::film::Film;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The snapshot or the profile, or - for standard input
    file: PathBuf,
    /// Also write a page that shows it in a browser
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// List every block or site, however many there are
    #[arg(long)]
    all: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    options.html.as_ref().map_or(Ok(()), |html| page::expect_destination(&options.file, html))?;
    let (front, input) = Input::open(&options.file)?.front()?;
    if is_profile(&front) {
        let profile = HeapProfile::read(input)?;
        options.html.as_ref().map_or(Ok(()), |path| page::flame::save(&profile, path))?;
        return Listing::plain(options.all)
            .show(&profile, &mut BufWriter::new(out))
            .map(|()| ExitCode::SUCCESS);
    }
    let name = input.name.clone();
    let (snapshot, remarks) = snapshot::read(input)?;
    remarks.tell();
    if let Some(path) = &options.html {
        page::player::save_snapshot(
            &Film::of_snapshot(name, &snapshot),
            &snapshot,
            &remarks.warnings(),
            path,
        )?;
    }
    draw(&snapshot, options.all, &mut BufWriter::new(out)).map(|()| ExitCode::SUCCESS)
}
