//! The functions, files and lines at one object's addresses, from its file or from a separate one with its debug information.

use super::files::{Image, within};
use super::room::Room;
use super::stacks::{Call, Identity, hex};
use super::symbols::functions_at;
use addr2line::Loader;
use object::{Object, ObjectSection};
use std::format;
use std::path::{Path, PathBuf};
use std::string::String;
use std::vec::Vec;

/// Where distributions install separate debug information.
const DEBUG_FOLDER: &str = "/usr/lib/debug";
/// A generous estimate of the memory that a byte of debug information takes once it is parsed.
const GROWTH: usize = 6;

fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z") || symbol.starts_with("_R")
}

/// A plain C name could also be read as a mangled C++ type, so only those that start as mangled ones do are changed.
pub(super) fn demangled(symbol: &str) -> String {
    if is_mangled(symbol) { addr2line::demangle_auto(symbol.into(), None).into() } else { symbol.into() }
}

/// Where a `folder` of debug information has the file with this `build_id`.
pub(super) fn by_build_id(folder: &Path, build_id: &[u8]) -> Option<PathBuf> {
    build_id
        .split_first()
        .map(|(first, rest)| folder.join(format!(".build-id/{first:02x}/{}.debug", hex(rest))))
}

impl Image {
    fn has_lines(&self) -> bool {
        self.parsed().is_some_and(|file| file.has_debug_symbols())
    }

    /// The places that its section `.gnu_debuglink` leads to, if it lies at `path`.
    fn linked_paths(&self, path: &Path) -> Option<[PathBuf; 3]> {
        let (name, folder) = (str::from_utf8(self.parsed()?.gnu_debuglink().ok()??.0).ok()?, path.parent()?);
        Some(
            [folder, &folder.join(".debug"), &within(DEBUG_FOLDER.as_ref(), folder)]
                .map(|folder| folder.join(name)),
        )
    }

    /// The file that holds what several objects' debug information has in common.
    fn supplement(&self) -> Option<Image> {
        let (name, build_id) = self.parsed()?.gnu_debugaltlink().ok()??;
        Image::open(self.path.parent()?.join(str::from_utf8(name).ok()?), build_id)
    }

    /// An estimate of the memory that reading its lines takes. The loader maps the file again, and also any `.dwp` file of
    /// split debug information beside it. It parses little of the latter, so that counts once more, and not `GROWTH` times.
    fn bytes_to_load(&self) -> usize {
        let Some(file) = self.parsed() else { return 0 };
        let sections = file.sections().filter(|it| it.name().is_ok_and(|name| name.contains("debug_")));
        let sizes = sections.filter_map(|section| section.compressed_file_range().ok());
        let unpacked = sizes.fold(0, |sum, range| (range.uncompressed_size as usize).saturating_add(sum));
        let package = self.path.with_added_extension("dwp").metadata().map_or(0, |file| file.len() as usize);
        [unpacked.saturating_mul(GROWTH), self.bytes.len(), package, package]
            .into_iter()
            .fold(0, usize::saturating_add)
    }
}

/// All that was found of one object.
pub(super) struct Lines {
    images: Vec<Image>,
    loader: Option<Loader>,
}

impl Lines {
    /// `images` are those of the object's own files that were found. It does without lines if there is no `room` for them.
    pub(super) fn of(identity: &Identity, mut images: Vec<Image>, room: &mut Room) -> Self {
        let linked =
            images.iter().flat_map(|it| [&identity.path, &it.path].map(|path| it.linked_paths(path)));
        let paths = by_build_id(DEBUG_FOLDER.as_ref(), &identity.build_id)
            .into_iter()
            .chain(linked.flatten().flatten());
        let separate = paths.filter_map(|path| Image::open(path, &identity.build_id)).find(Image::has_lines);
        images.extend(separate);
        let load = |image: &Image| {
            let supplement = image.supplement();
            let need =
                image.bytes_to_load().saturating_add(supplement.as_ref().map_or(0, Image::bytes_to_load));
            room.admits(need).then_some(())?;
            Loader::new_with_sup(&image.path, supplement.map(|it| it.path)).ok()
        };
        Lines { loader: images.iter().find(|image| image.has_lines()).and_then(load), images }
    }

    pub(super) fn is_missing(&self) -> bool {
        self.images.is_empty()
    }

    /// The calls that are under way at each of the `addresses`, which are in order. Each was inlined in the next.
    pub(super) fn calls_at(&self, addresses: &[u64]) -> impl Iterator<Item = Vec<Call>> {
        let functions = functions_at(&self.images, addresses);
        addresses
            .iter()
            .zip(functions)
            .map(|(&address, function)| self.calls_in(address, function.map(Call::of)))
    }

    /// `function` is what the linker's symbols have at `address`.
    fn calls_in(&self, address: u64, function: Option<Call>) -> Vec<Call> {
        let mut calls = Vec::new();
        if let Some(mut frames) = self.loader.as_ref().and_then(|loader| loader.find_frames(address).ok()) {
            while let Ok(Some(frame)) = frames.next() {
                let (function, place) = (frame.function.as_ref(), frame.location.as_ref());
                calls.push(Call {
                    name: String::new(),
                    symbol: function.and_then(|function| function.raw_name().ok()).unwrap_or_default().into(),
                    file: place.and_then(|place| place.file).unwrap_or_default().into(),
                    line: place.and_then(|place| place.line).unwrap_or(0),
                });
            }
        }
        // Sparse debug information leaves out a function's module or namespace.
        match (function, calls.last_mut()) {
            (Some(function), None) => calls.push(function),
            (Some(Call { symbol, .. }), Some(outer))
                if outer.symbol.is_empty() || (is_mangled(&symbol) && !is_mangled(&outer.symbol)) =>
            {
                outer.symbol = symbol;
            }
            _ => {}
        }
        calls.retain(|call| !call.symbol.is_empty());
        calls.iter_mut().for_each(|call| call.name = demangled(&call.symbol));
        calls
    }
}

#[cfg(all(test, has_sampler, not(loom)))]
mod tests {
    use super::*;
    use std::fs::File;

    #[test]
    fn a_package_of_split_debug_information_needs_room_too() {
        let path = std::env::temp_dir().join(format!("snugalloc-{}.so", std::process::id()));
        let (package, file) =
            (path.with_extension("so.dwp"), File::open(std::env::current_exe().unwrap()).unwrap());
        // SAFETY: nobody changes this program's file.
        let image = Image { path, bytes: unsafe { memmap2::Mmap::map(&file) }.unwrap(), file };
        let alone = image.bytes_to_load();
        File::create(&package).unwrap().set_len(1 << 20).unwrap();
        let with_package = image.bytes_to_load();
        std::fs::remove_file(package).unwrap();
        assert_eq!(with_package - alone, 2 << 20);
    }
}
