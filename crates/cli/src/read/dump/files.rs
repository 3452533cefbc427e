//! The files of a dump: raw images of RAM, and ELF cores.

use super::memory::{Bank, Memory};
use super::program::Program;
use crate::failure::Failure;
use crate::read::input::is_gzip;
use flate2::read::MultiGzDecoder;
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, elf};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// The most that is read from a pipe, or unzipped.
const MAX_STREAM: u64 = 4 << 30;
/// The key of a process's entry point in its auxiliary vector.
const AT_ENTRY: u64 = 9;

/// A whole file, unzipped.
struct Bytes {
    /// For messages.
    name: String,
    contents: Rc<dyn AsRef<[u8]>>,
}

fn read_all(reader: impl Read) -> io::Result<Rc<dyn AsRef<[u8]>>> {
    let mut bytes = Vec::new();
    if reader.take(MAX_STREAM + 1).read_to_end(&mut bytes)? as u64 > MAX_STREAM {
        return Err(io::Error::other(format!("it is larger than the limit of {} GiB", MAX_STREAM >> 30)));
    }
    Ok(Rc::new(bytes))
}

fn map_or_read(file: File) -> io::Result<Rc<dyn AsRef<[u8]>>> {
    // SAFETY: snug does not write the file, and takes it that nobody else does while it runs.
    match unsafe { memmap2::Mmap::map(&file) } {
        Ok(mapping) if !mapping.is_empty() => Ok(Rc::new(mapping)),
        _ => read_all(file),
    }
}

impl Bytes {
    fn open(path: &Path) -> Result<Self, Failure> {
        let (name, contents) = match path == Path::new("-") {
            true => ("<stdin>".into(), read_all(io::stdin())),
            false => (path.display().to_string(), File::open(path).and_then(map_or_read)),
        };
        let unzipped = contents.and_then(|contents| match (*contents).as_ref() {
            zipped if is_gzip(zipped) => read_all(MultiGzDecoder::new(zipped)),
            _ => Ok(contents),
        });
        Ok(Bytes { contents: unzipped.map_err(|error| Failure::of(&name, error))?, name })
    }

    fn bytes(&self) -> &[u8] {
        (*self.contents).as_ref()
    }

    /// The part of `len` bytes from `offset` that the file has.
    fn bank(&self, address: u64, (offset, len): (u64, u64), is_raw: bool) -> Bank {
        let [start, end] =
            [offset, offset.saturating_add(len)].map(|it| it.min(self.bytes().len() as u64) as usize);
        Bank { address, name: self.name.clone(), file: self.contents.clone(), place: start..end, is_raw }
    }

    fn expect_raw(&self) -> Result<(), Failure> {
        let bytes = self.bytes();
        let is_text = bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
        let cause = match bytes {
            [] => "the dump is empty",
            _ if is_text && bytes.contains(&b'\n') => "this is text, and a dump is raw bytes or an ELF core",
            _ => return Ok(()),
        };
        Err(Failure::of(&self.name, cause))
    }

    /// The memory in a core. The `program` is moved to where it ran.
    fn core<Header: FileHeader<Endian = Endianness>>(
        &self,
        program: &mut Program,
    ) -> Result<Vec<Bank>, String> {
        let short = |error: object::Error| format!("the core is short or damaged: {error}");
        let (bytes, word) = (self.bytes(), program.machine.word as usize);
        let header = Header::parse(bytes).map_err(short)?;
        let (endian, mut banks) = (header.endian().map_err(short)?, Vec::new());
        if header.e_type(endian) != elf::ET_CORE {
            return Err("this is a program, not a dump. The program goes after --elf.".into());
        }
        for segment in header.program_headers(endian, bytes).map_err(short)? {
            if segment.p_type(endian) == elf::PT_LOAD {
                // An emulator's core may have only physical addresses.
                let address = Some(segment.p_vaddr(endian).into()).filter(|&address: &u64| address != 0);
                let address = address.unwrap_or(segment.p_paddr(endian).into());
                banks.push(self.bank(address, segment.file_range(endian), false));
            }
            let notes = segment.notes(endian, bytes).map_err(short)?.into_iter().flatten().flatten();
            for note in notes.filter(|note| note.name() == b"CORE" && note.n_type(endian) == elf::NT_AUXV) {
                let number = |bytes: &[u8]| program.machine.number(bytes);
                let entry = note.desc().chunks_exact(2 * word).find(|pair| number(&pair[..word]) == AT_ENTRY);
                entry.map(|pair| number(&pair[word..])).inspect(|&entry| program.move_to(entry));
            }
        }
        Ok(banks)
    }
}

/// Whether a file with this `front` is an ELF core.
pub fn is_core(front: &[u8]) -> bool {
    front.starts_with(&elf::ELFMAG) && matches!(front.get(16..18), Some([4, 0] | [0, 4]))
}

/// The memory that the files have. One raw dump with no address is taken to start with the program's RAM.
pub fn load(paths: &[PathBuf], addresses: &[u64], program: &mut Program) -> Result<Memory, Failure> {
    let files = paths.iter().map(|path| Bytes::open(path)).collect::<Result<Vec<Bytes>, Failure>>()?;
    let name = files.iter().map(|file| &*file.name).collect::<Vec<&str>>().join(", ");
    let (cores, raw): (Vec<&Bytes>, Vec<&Bytes>) =
        files.iter().partition(|it| it.bytes().starts_with(&elf::ELFMAG));
    let addresses =
        if addresses.is_empty() && raw.len() == 1 { vec![program.ram_start] } else { addresses.to_vec() };
    if addresses.len() != raw.len() {
        let (dumps, given) = (raw.len(), addresses.len());
        let cause =
            format_args!("give one --address for each raw dump, in order: it needs {dumps}, and has {given}");
        return Err(Failure::of(name, cause));
    }
    let mut banks = Vec::new();
    for (file, address) in raw.into_iter().zip(addresses) {
        file.expect_raw()?;
        banks.push(file.bank(address, (0, u64::MAX), true));
    }
    for file in cores {
        let found = match object::FileKind::parse(file.bytes()) {
            Ok(object::FileKind::Elf64) => file.core::<elf::FileHeader64<Endianness>>(program),
            _ => file.core::<elf::FileHeader32<Endianness>>(program),
        };
        banks.extend(found.map_err(|cause| Failure::of(&file.name, cause))?);
    }
    banks.retain(|bank| bank.end() > bank.address);
    banks.sort_by_key(|bank| bank.address);
    // Where two overlap they have the same bytes, if they are of one moment. The lower one is kept.
    let mut end = 0_u64;
    banks.retain_mut(|bank| {
        let skipped = end.clamp(bank.address, bank.end()) - bank.address;
        end = end.max(bank.end());
        (bank.address, bank.place.start) = (bank.address + skipped, bank.place.start + skipped as usize);
        bank.end() > bank.address
    });
    Ok(Memory { name, machine: program.machine, banks })
}
