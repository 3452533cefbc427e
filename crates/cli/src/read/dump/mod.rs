//! Reading the fixed heaps in a dump of RAM. `docs/formats.md` describes the layout.
//!
//! It shares no code with the allocator, which may change while this must go on reading version 1. Nothing that it reads is
//! trusted.

mod blocks;
mod files;
mod find;
mod index;
mod layout;
mod memory;
mod program;

pub use blocks::{Damage, DumpedHeap, Excerpt};
pub use files::is_core;

use crate::failure::Failure;
use program::Program;
use std::path::{Path, PathBuf};

pub struct Dump {
    /// At least one. One that lacks part of its memory is a failure.
    pub heaps: Vec<Result<DumpedHeap, Failure>>,
    pub warnings: Vec<String>,
}

/// Each of the `addresses` is that of a raw dump among the `files`. With a `symbol`, only the heaps in that variable are read.
pub fn read(files: &[PathBuf], addresses: &[u64], elf: &Path, symbol: Option<&str>) -> Result<Dump, Failure> {
    let mut program = Program::open(elf)?;
    let memory = files::load(files, addresses, &mut program)?;
    let (mut found, warnings) = find::heaps(&memory, &program)?;
    if let Some(symbol) = symbol {
        let names = found.iter().map(|heap| &*heap.name).collect::<Vec<&str>>().join(", ");
        found.retain(|heap| {
            heap.name.strip_suffix(symbol).is_some_and(|it| it.is_empty() || it.ends_with("::"))
        });
        if found.is_empty() {
            return Err(memory.failure(format_args!("no heap is in `{symbol}`; there is one in: {names}")));
        }
    }
    Ok(Dump { heaps: found.into_iter().map(|heap| blocks::examine(&memory, heap)).collect(), warnings })
}
