//! The names and lines of one object's addresses, from its file or from a separate one with its debug information.

use super::room::Room;
use super::samples::Code;
use addr2line::Loader;
use core::ops::Range;
use memmap2::Mmap;
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};
use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::string::String;
use std::vec::Vec;
use std::{format, vec};

const DEBUG_FOLDER: &str = "/usr/lib/debug";
/// A generous estimate of the memory that a byte of symbols or of debug information takes once it is parsed.
const GROWTH: usize = 6;

/// A function, and a place in it.
#[derive(Clone, Default)]
pub(super) struct Call {
    /// As the linker knows it.
    pub(super) symbol: String,
    /// It may be empty.
    pub(super) file: String,
    pub(super) line: u32,
}

impl Call {
    pub(super) fn name(&self) -> Cow<'_, str> {
        // A plain C name may also be read as a mangled C++ type.
        if is_mangled(&self.symbol) {
            addr2line::demangle_auto(Cow::from(&self.symbol), None)
        } else {
            Cow::from(&self.symbol)
        }
    }
}

fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z") || symbol.starts_with("_R")
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// An ELF file.
struct Image {
    path: PathBuf,
    bytes: Mmap,
}

impl Image {
    /// The file at `path`, if it has this build id, which may be empty.
    fn open(path: PathBuf, build_id: &[u8]) -> Option<Image> {
        let file = path.is_file().then(|| File::open(&path).ok())??;
        // SAFETY: the file is a program's, or holds its debug information, and is mapped only while one profile is
        // written. As for the standard library's backtraces, nobody is to shorten it meanwhile.
        let image = Image { bytes: unsafe { Mmap::map(&file) }.ok()?, path };
        (image.parsed()?.build_id().ok()?.unwrap_or_default() == build_id).then_some(image)
    }

    fn parsed(&self) -> Option<object::File<'_>> {
        object::File::parse(&*self.bytes).ok()
    }

    fn has_lines(&self) -> bool {
        self.parsed().is_some_and(|file| file.has_debug_symbols())
    }

    /// The places that its section `.gnu_debuglink` leads to.
    fn linked_paths(&self) -> Option<[PathBuf; 3]> {
        let (name, folder) =
            (OsStr::from_bytes(self.parsed()?.gnu_debuglink().ok()??.0), self.path.parent()?);
        let installed = Path::new(DEBUG_FOLDER).join(folder.strip_prefix("/").unwrap_or(folder));
        Some([folder, &folder.join(".debug"), &installed].map(|folder| folder.join(name)))
    }

    /// The file that holds what several objects' debug information has in common.
    fn supplement(&self) -> Option<Image> {
        let (name, build_id) = self.parsed()?.gnu_debugaltlink().ok()??;
        Image::open(self.path.parent()?.join(OsStr::from_bytes(name)), build_id)
    }

    /// The bytes of the sections whose names have one of these `parts`, once they are unpacked.
    fn bytes_of(&self, parts: &[&str]) -> usize {
        let Some(file) = self.parsed() else { return 0 };
        let chosen = file
            .sections()
            .filter(|it| it.name().is_ok_and(|name| parts.iter().any(|part| name.contains(part))));
        let sizes = chosen.filter_map(|section| section.compressed_file_range().ok());
        sizes.fold(0, |sum, range| (range.uncompressed_size as usize).saturating_add(sum))
    }

    /// An estimate of the memory that reading its lines takes. The loader maps the file again, and also any `.dwp` file of
    /// split debug information beside it. It parses little of the latter, so that counts once more, and not `GROWTH` times.
    fn bytes_to_load(&self) -> usize {
        let package = self.path.with_added_extension("dwp").metadata().map_or(0, |file| file.len() as usize);
        let parsed = self.bytes_of(&["debug_"]).saturating_mul(GROWTH).saturating_add(package);
        parsed.saturating_add(self.bytes.len()).saturating_add(package)
    }

    fn functions(&self) -> Vec<(Range<u64>, String)> {
        let Some(file) = self.parsed() else { return Vec::new() };
        let symbols = file.symbols().chain(file.dynamic_symbols());
        symbols
            .filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.is_definition() && symbol.size() > 0)
            .filter_map(|it| {
                Some((it.address()..it.address().checked_add(it.size())?, it.name().ok()?.into()))
            })
            .collect()
    }
}

/// It is empty if no file is found that is the one that was loaded.
#[derive(Default)]
pub(super) struct Symbols {
    /// By address.
    functions: Vec<(Range<u64>, String)>,
    lines: Option<Loader>,
}

impl Symbols {
    /// It does without lines, or without names too, if there is no `room` for them.
    pub(super) fn of(code: &Code, room: &mut Room) -> Self {
        let open = |path: PathBuf| Image::open(path, &code.build_id);
        // A service's file is often replaced while it runs.
        let is_this_program = code.is_program && !code.build_id.is_empty();
        let image =
            open(code.path.clone()).or_else(|| is_this_program.then(|| open("/proc/self/exe".into()))?);
        let by_id = (code.build_id.split_first())
            .map(|(first, rest)| format!("{DEBUG_FOLDER}/.build-id/{first:02x}/{}.debug", hex(rest)).into());
        let linked = image.iter().filter_map(Image::linked_paths).flatten();
        let separate = by_id.into_iter().chain(linked).filter_map(open).find(Image::has_lines);
        let images = || image.iter().chain(&separate);
        let with_names = images()
            .filter(|image| room.admits(image.bytes_of(&["sym", "strtab", "dynstr"]).saturating_mul(GROWTH)));
        let mut functions: Vec<(Range<u64>, String)> = with_names.flat_map(Image::functions).collect();
        // Of a function's aliases the last is used, and that is to be the plainest.
        functions.sort_by_key(|(addresses, name)| (addresses.start, core::cmp::Reverse(name.len())));
        let load = |image: &Image| {
            let supplement = image.supplement();
            let need =
                image.bytes_to_load().saturating_add(supplement.as_ref().map_or(0, Image::bytes_to_load));
            room.admits(need).then_some(())?;
            Loader::new_with_sup(&image.path, supplement.map(|it| it.path)).ok()
        };
        Symbols { functions, lines: images().find(|image| image.has_lines()).and_then(load) }
    }

    fn function_at(&self, address: u64) -> Option<&String> {
        let before =
            &self.functions[..self.functions.partition_point(|(addresses, _)| addresses.start <= address)];
        before.last().filter(|(addresses, _)| addresses.contains(&address)).map(|(_, name)| name)
    }

    /// The calls that are under way at `address`, as the file has it. Each was inlined in the next.
    pub(super) fn calls_at(&self, address: u64) -> Vec<Call> {
        let mut calls = vec![];
        if let Some(mut frames) = self.lines.as_ref().and_then(|lines| lines.find_frames(address).ok()) {
            while let Ok(Some(frame)) = frames.next() {
                let (function, place) = (frame.function.as_ref(), frame.location.as_ref());
                calls.push(Call {
                    symbol: function.and_then(|function| function.raw_name().ok()).unwrap_or_default().into(),
                    file: place.and_then(|place| place.file).unwrap_or_default().into(),
                    line: place.and_then(|place| place.line).unwrap_or(0),
                });
            }
        }
        // Sparse debug information leaves out a function's module or namespace.
        match (self.function_at(address), calls.last_mut()) {
            (Some(symbol), None) => calls.push(Call { symbol: symbol.clone(), ..Call::default() }),
            (Some(symbol), Some(outer))
                if outer.symbol.is_empty() || (is_mangled(symbol) && !is_mangled(&outer.symbol)) =>
            {
                outer.symbol.clone_from(symbol);
            }
            _ => {}
        }
        calls.retain(|call| !call.symbol.is_empty());
        calls
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_package_of_split_debug_information_needs_room_too() {
        let path = std::env::temp_dir().join(format!("snugalloc-{}.so", std::process::id()));
        let package = path.with_extension("so.dwp");
        // SAFETY: nobody changes this program's file.
        let bytes = unsafe { Mmap::map(&File::open(std::env::current_exe().unwrap()).unwrap()) }.unwrap();
        let image = Image { path, bytes };
        let alone = image.bytes_to_load();
        File::create(&package).unwrap().set_len(1 << 20).unwrap();
        let with_package = image.bytes_to_load();
        std::fs::remove_file(package).unwrap();
        assert_eq!(with_package - alone, 2 << 20);
    }
}
