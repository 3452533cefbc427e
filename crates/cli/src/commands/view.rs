//! `snug view`: a snapshot, a profile or the heaps in a dump, drawn.

use super::quantity;
use crate::draw::dump::{draw_heap, explanation, fault};
use crate::draw::listing::Listing;
use crate::draw::page;
use crate::draw::picture::draw;
use crate::failure::{Failure, tell};
use crate::read::dump::{self, Dump, DumpedHeap};
use crate::read::input::Input;
use crate::read::profile::{HeapProfile, is_profile};
use crate::read::snapshot;
use crate::replay::film::Film;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The snapshot or the profile, or - for standard input. With --elf: raw dumps of RAM, or an ELF core
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The ELF file of the program that was dumped: find its heaps, draw them and check them
    #[arg(long, value_name = "FIRMWARE")]
    elf: Option<PathBuf>,
    /// Where a raw dump starts, once for each [default: at the first section in RAM]
    #[arg(long, requires = "elf", value_delimiter = ',', value_parser = quantity::address)]
    address: Vec<u64>,
    /// Show only the heap in this variable
    #[arg(long, requires = "elf", value_name = "NAME")]
    symbol: Option<String>,
    /// Also write a page that shows it in a browser
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// List every block or site, however many there are
    #[arg(long)]
    all: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    if let Some(html) = &options.html {
        options
            .files
            .iter()
            .chain(&options.elf)
            .try_for_each(|input| page::expect_destination(input, html))?;
    }
    let (front, input) = match (&options.elf, &options.files[..]) {
        (Some(elf), _) => return view_dump(options, elf, &mut BufWriter::new(out)),
        (None, [file]) => Input::open(file)?.front()?,
        (None, _) => return Err(Failure::of("snug", "view takes several files only as dumps, with --elf")),
    };
    if dump::is_core(&front) {
        return Err(Failure::of(input.name, "this is an ELF core: name its program with --elf"));
    }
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

/// Draws each heap that can be read, and then fails if one cannot.
fn view_dump(options: &Options, elf: &Path, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let Dump { heaps, warnings } =
        dump::read(&options.files, &options.address, elf, options.symbol.as_deref())?;
    warnings.iter().for_each(tell);
    let whole: Vec<&DumpedHeap> = heaps.iter().flatten().collect();
    let worst = whole.iter().max_by_key(|heap| (heap.damage.is_some(), heap.snapshot.stats().used_bytes));
    if let (Some(path), Some(heap)) = (&options.html, worst) {
        if whole.len() > 1 {
            tell(format_args!("snug: warning: the page shows {}; --symbol picks another heap", heap.name));
        }
        let caveats = [warnings, Vec::from_iter(fault(heap)), explanation(heap)].concat();
        let film = Film::of_snapshot(heap.name.clone(), &heap.snapshot);
        page::player::save_snapshot(&film, &heap.snapshot, &caveats, path)?;
    }
    for (number, heap) in whole.into_iter().enumerate() {
        write!(out, "{}", if number == 0 { "" } else { "\n" })?;
        draw_heap(heap, options.all, out)?;
    }
    heaps.into_iter().try_for_each(|heap| heap.map(drop)).map(|()| ExitCode::SUCCESS)
}
