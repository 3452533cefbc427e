//! `snug view`: a snapshot, some profiles or the heaps in a dump, drawn.

use super::profiles::Combining;
use super::quantity;
use crate::draw::dump::{draw_heap, explanation, fault};
use crate::draw::listing::Listing;
use crate::draw::picture::{draw, draw_pages};
use crate::draw::{json, page};
use crate::failure::{Failure, tell};
use crate::read::dump::{self, Dump, DumpedHeap};
use crate::read::input::Input;
use crate::read::profile::{self, is_profile};
use crate::read::snapshot::{self, Saved};
use serde_json::{Value, json};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The snapshot, or - for standard input; or profiles, as for `snug top`; or with --elf, raw dumps of RAM or an ELF core
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    combining: Combining,
    /// The ELF file of the program that was dumped: find its heaps, draw them and check them. For profiles, as for `snug top`
    #[arg(long, value_name = "FILE")]
    elf: Vec<PathBuf>,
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
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

/// Whether the file at `path` is a profile. A dump that is piped can be read only once, so only an ordinary file is looked at.
fn is_file_of_profile(path: &Path) -> bool {
    let parses = |(front, input): (Vec<u8>, Input)| is_profile(&front) && profile::parse(input).is_ok();
    path.is_file() && Input::open(path).and_then(Input::front).is_ok_and(parses)
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let (out, first) = (&mut BufWriter::new(out), &options.files[0]);
    if let Some(html) = &options.html {
        let mut inputs = options.files.iter().chain(&options.elf).chain(&options.combining.since);
        inputs.try_for_each(|input| page::expect_destination(input, html))?;
    }
    let are_profiles =
        options.combining.is_asked_for() || (!options.elf.is_empty() && is_file_of_profile(first));
    match &options.elf[..] {
        [elf] if !are_profiles => return view_dump(options, elf, out),
        [_, _, ..] if !are_profiles => return Err(Failure::of("snug", "a dump takes one --elf")),
        _ => {}
    }
    let (front, input) = Input::open(first)?.front()?;
    if dump::is_core(&front) {
        return Err(Failure::of(input.name, "this is an ELF core: name its program with --elf"));
    }
    if are_profiles || is_profile(&front) {
        let survey = options.combining.survey(input, &options.files[1..], &options.elf)?;
        options.html.as_ref().map_or(Ok(()), |path| page::flame::save(&survey, path))?;
        Listing::plain(options.all).show(&survey, options.json, out)?;
    } else if options.files.len() > 1 {
        return Err(Failure::of("snug", "view takes several files only as profiles, or as dumps with --elf"));
    } else {
        view_snapshot(options, input, out)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn view_snapshot(options: &Options, input: Input, out: &mut impl Write) -> Result<(), Failure> {
    let (name, (Saved { snapshot, pages }, remarks)) = (input.name.clone(), snapshot::read(input)?);
    remarks.tell();
    if let Some(path) = &options.html {
        page::player::save_snapshot(&name, &snapshot, pages.as_ref(), &remarks.warnings(), path)?;
    }
    if options.json {
        return json::print(&json::heap(&name, snapshot.stats(), pages.as_ref(), &remarks.warnings()), out);
    }
    draw(&snapshot, options.all, out)?;
    pages.map_or(Ok(()), |pages| draw_pages(&pages, out))
}

/// Draws each heap that can be read, and then fails if one cannot.
fn view_dump(options: &Options, elf: &Path, out: &mut impl Write) -> Result<ExitCode, Failure> {
    let Dump { heaps, warnings } =
        dump::read(&options.files, &options.address, elf, options.symbol.as_deref())?;
    warnings.iter().for_each(tell);
    let caveats =
        |heap: &DumpedHeap| [warnings.clone(), Vec::from_iter(fault(heap)), explanation(heap)].concat();
    let whole: Vec<&DumpedHeap> = heaps.iter().flatten().collect();
    let worst = whole.iter().max_by_key(|heap| (heap.damage.is_some(), heap.snapshot.stats().used_bytes));
    if let (Some(path), Some(heap)) = (&options.html, worst) {
        let mut caveats = caveats(heap);
        if whole.len() > 1 {
            caveats.push(format!("snug: warning: the page shows {}; --symbol picks another heap", heap.name));
            caveats.last().into_iter().for_each(tell);
        }
        page::player::save_snapshot(&heap.name, &heap.snapshot, None, &caveats, path)?;
    }
    if options.json {
        let each = whole.iter().map(|heap| {
            let facts = json::heap(
                &options.files[0].display().to_string(),
                heap.snapshot.stats(),
                None,
                &caveats(heap),
            );
            json::joined(facts, json!({"symbol": heap.name, "is_damaged": heap.damage.is_some()}))
        });
        json::print(&json!({"heaps": each.collect::<Value>()}), out)?;
    } else {
        for (number, heap) in whole.into_iter().enumerate() {
            write!(out, "{}", if number == 0 { "" } else { "\n" })?;
            draw_heap(heap, options.all, out)?;
        }
    }
    heaps.into_iter().try_for_each(|heap| heap.map(drop)).map(|()| ExitCode::SUCCESS)
}
