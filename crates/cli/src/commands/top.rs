//! `snug top`: the call sites of some profiles, or what grew between them.

use super::profiles::Combining;
use crate::draw::listing::Listing;
use crate::failure::Failure;
use crate::read::input::Input;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The profile, or - for standard input. Two give what grew. More are added up, as are two processes of one run
    #[arg(required = true, value_name = "PROFILE")]
    profiles: Vec<PathBuf>,
    #[command(flatten)]
    combining: Combining,
    /// A program or a library, or its debug information, that is not where it ran; or a folder of such
    #[arg(long, value_name = "FILE")]
    elf: Vec<PathBuf>,
    #[command(flatten)]
    listing: Listing,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let survey =
        options.combining.survey(Input::open(&options.profiles[0])?, &options.profiles[1..], &options.elf)?;
    options.listing.show(&survey, options.json, &mut BufWriter::new(out)).map(|()| ExitCode::SUCCESS)
}
