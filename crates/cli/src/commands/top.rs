//! `snug top`: a profile's call sites, or what grew between two profiles.

use crate::draw::json;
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
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let (first, out) = (HeapProfile::read(Input::open(&options.profile)?)?, &mut BufWriter::new(out));
    let later = options.later.as_deref().map(|later| HeapProfile::read(Input::open(later)?)).transpose()?;
    match (&later, options.listing) {
        (Some(later), listing) if options.json => json::print(&listing.as_json(Some(&first), later), out)?,
        (None, listing) if options.json => json::print(&listing.as_json(None, &first), out)?,
        (Some(later), listing) => listing.show_growth([&first, later], out)?,
        (None, listing) => listing.show(&first, out)?,
    }
    Ok(ExitCode::SUCCESS)
}
