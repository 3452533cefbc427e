//! `snug top`: a profile's call sites, or what grew between two profiles.

use crate::draw::listing::Listing;
use crate::failure::Failure;
use crate::read::input::Input;
use crate::read::profile::HeapProfile;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The profile, or - for standard input
    profile: PathBuf,
    /// A later profile of the same program: list what grew
    later: Option<PathBuf>,
    #[command(flatten)]
    listing: Listing,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let (first, out) = (HeapProfile::read(Input::open(&options.profile)?)?, &mut BufWriter::new(out));
    match &options.later {
        Some(later) => {
            options.listing.show_growth([&first, &HeapProfile::read(Input::open(later)?)?], out)?
        }
        None => options.listing.show(&first, out)?,
    }
    Ok(ExitCode::SUCCESS)
}
