//! The names and lines of a firmware's addresses, from its ELF file; or those of a WebAssembly module's.

use super::profile::Frame;
use crate::failure::{Failure, printable};
use addr2line::Loader;
use object::{Architecture, BinaryFormat, Object, ObjectSection, SectionKind};
use std::ops::Range;
use std::path::Path;

pub struct Firmware {
    /// For messages.
    pub name: String,
    pub has_lines: bool,
    loader: Loader,
    code: Vec<Range<u64>>,
    /// Whether the lowest bit of a return address only names the instruction set.
    is_arm: bool,
    /// Where a WebAssembly module's code starts in its file. An engine counts from the file's start, and DWARF from there.
    wasm_code: Option<u64>,
}

pub(super) fn parse<'file>(name: &str, bytes: &'file [u8]) -> Result<object::File<'file>, Failure> {
    let cause = "not an ELF file, as the linker makes before any .bin or .hex";
    object::File::parse(bytes).map_err(|error| Failure::of(name, format_args!("{cause}: {error}")))
}

impl Firmware {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let name = path.display().to_string();
        let bytes = std::fs::read(path).map_err(|error| Failure::of(&name, error))?;
        let file = parse(&name, &bytes)?;
        let code = || file.sections().filter(|section| section.kind() == SectionKind::Text);
        let wasm_code = code().find_map(|it| it.file_range()).filter(|_| file.format() == BinaryFormat::Wasm);
        Ok(Firmware {
            has_lines: file.has_debug_symbols(),
            loader: Loader::new(path).map_err(|error| Failure::of(&name, error))?,
            code: code().map(|it| it.address()..it.address().saturating_add(it.size())).collect(),
            is_arm: file.architecture() == Architecture::Arm,
            wasm_code: wasm_code.map(|(start, _)| start),
            name,
        })
    }

    /// The calls that return to `address`, each inlined in the next. There are none if it is not in the code.
    pub fn frames_at(&self, address: u64) -> Vec<Frame> {
        // An engine gives the place of the call itself, and a processor that after it.
        let call = match self.wasm_code {
            Some(start) => address.wrapping_sub(start),
            None => (address & !u64::from(self.is_arm)).wrapping_sub(1),
        };
        let mut frames = Vec::new();
        if !self.code.iter().any(|section| section.contains(&call)) {
            return frames;
        }
        let frame = |symbol: Option<&str>, place: Option<&addr2line::Location<'_>>| {
            let symbol = symbol.or_else(|| self.loader.find_symbol(call)).unwrap_or_default();
            let function = match symbol {
                "" => format!("{address:#x}").into(),
                _ if symbol.starts_with('_') => addr2line::demangle_auto(symbol.into(), None),
                _ => symbol.into(),
            };
            Frame {
                function: printable(&function).into(),
                symbol: printable(symbol).into(),
                file: printable(place.and_then(|place| place.file).unwrap_or_default()).into(),
                line: place.and_then(|place| place.line).unwrap_or(0).into(),
                is_in_program: true,
                ..Frame::default()
            }
        };
        if let Ok(mut found) = self.loader.find_frames(call) {
            while let Ok(Some(it)) = found.next() {
                let symbol = it.function.as_ref().and_then(|function| function.raw_name().ok());
                frames.push(frame(symbol.as_deref(), it.location.as_ref()));
            }
        }
        if frames.is_empty() {
            frames.push(frame(None, None));
        }
        frames
    }
}
