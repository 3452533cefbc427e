//! Finding the file that an object was loaded from, which may have been deleted or replaced since.

use super::stacks::{Code, Identity};
use crate::support::checksum::shape_of;
use memmap2::Mmap;
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{LittleEndian, Object};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{format, vec};

/// Profiles are taken only on processors of this kind.
pub(super) type Elf<'file> = ElfFile64<'file, LittleEndian>;

/// An ELF file.
pub(super) struct Image {
    /// Where it can be opened.
    pub(super) path: PathBuf,
    pub(super) bytes: Mmap,
    #[cfg_attr(not(has_sampler), expect(dead_code, reason = "only `snug run` keeps a file open"))]
    pub(super) file: File,
}

impl Image {
    /// The file at `path`, if it has this build id, which may be empty.
    pub(super) fn open(path: PathBuf, build_id: &[u8]) -> Option<Image> {
        let file = path.is_file().then(|| File::open(&path).ok())??;
        // SAFETY: the file is a program's, or holds its debug information, and is mapped only while one profile is
        // written. As for the standard library's backtraces, nobody is to shorten it meanwhile.
        let image = Image { bytes: unsafe { Mmap::map(&file) }.ok()?, path, file };
        (image.parsed()?.build_id().ok()?.unwrap_or_default() == build_id).then_some(image)
    }

    /// The file at `path`, if it is the one with this `identity`. With no build id and no shape, only its path tells.
    pub(super) fn of(identity: &Identity, path: PathBuf) -> Option<Image> {
        let image = Image::open(path, &identity.build_id)?;
        let segments = image.parsed()?.elf_program_headers().iter();
        let shape = shape_of(segments.map(|it| [it.p_vaddr(LittleEndian), it.p_filesz(LittleEndian)]));
        let is_same = identity.shape.map_or(image.path == identity.path, |known| known == shape);
        (is_same || !identity.build_id.is_empty()).then_some(image)
    }

    /// The file of `code`: at its path, or else as the `process` that loaded it still has it, if that is running.
    pub(super) fn find(code: &Code, process: Option<u64>) -> Option<Image> {
        let (identity, open) = (&code.identity, |path: PathBuf| Image::of(&code.identity, path));
        open(identity.path.clone()).or_else(|| {
            let folder = PathBuf::from(format!("/proc/{}", process?));
            // The first is for a process in a container. The last is for this one, if its `main` has ended.
            let mut paths = vec![within(&folder.join("root"), &identity.path)];
            if code.is_program {
                paths.extend([folder.join("exe"), "/proc/thread-self/exe".into()]);
            }
            paths.into_iter().find_map(open).or_else(|| open(mapped_file(&folder, code.addresses.start)?))
        })
    }

    pub(super) fn parsed(&self) -> Option<Elf<'_>> {
        Elf::parse(&*self.bytes).ok()
    }
}

/// `path` as seen from a `root` folder of its own.
pub(super) fn within(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

/// Linux's link to the file that the process of this `folder` has mapped at `address`. Only a privileged user can follow it.
fn mapped_file(folder: &Path, address: u64) -> Option<PathBuf> {
    fs::read_dir(folder.join("map_files")).ok()?.flatten().find_map(|entry| {
        let name = entry.file_name();
        let (start, end) = name.to_str()?.split_once('-')?;
        let [start, end] = [start, end].map(|digits| u64::from_str_radix(digits, 16).ok());
        (start?..end?).contains(&address).then(|| entry.path())
    })
}
