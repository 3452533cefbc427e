//! What a program's ELF file tells of its memory.

use super::memory::{Machine, Memory};
use crate::failure::{Failure, printable};
use crate::read::firmware::parse;
use object::{Object, ObjectKind, ObjectSection, ObjectSymbol, SectionFlags, SymbolKind, elf};
use std::ops::Range;
use std::path::Path;

pub struct Variable {
    pub name: String,
    pub bytes: Range<u64>,
}

pub struct Program {
    /// For messages.
    pub name: String,
    pub machine: Machine,
    /// Where its first section in RAM starts.
    pub ram_start: u64,
    /// Those in RAM, in address order.
    pub variables: Vec<Variable>,
    /// Its entry point, if a loader chooses its addresses.
    movable_entry: Option<u64>,
    /// The sections that never change, with their addresses.
    constants: Vec<(u64, Vec<u8>)>,
}

impl Program {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let name = path.display().to_string();
        let bytes = std::fs::read(path).map_err(|error| Failure::of(&name, error))?;
        let file = parse(&name, &bytes)?;
        if file.format() != object::BinaryFormat::Elf || file.kind() == ObjectKind::Core {
            return Err(Failure::of(&name, "--elf takes the ELF file of the program that was dumped"));
        }
        let (mut ram, mut constants) = (Vec::new(), Vec::new());
        for section in file.sections().filter(|section| section.size() > 0) {
            let SectionFlags::Elf { sh_flags: flags, .. } = section.flags() else { continue };
            if flags.contains(elf::SHF_ALLOC | elf::SHF_WRITE) {
                ram.push((section.index(), section.address()));
            } else if flags.contains(elf::SHF_ALLOC) {
                constants.push((section.address(), section.data().unwrap_or_default().to_vec()));
            }
        }
        let is_variable = |symbol: &object::Symbol<'_, '_>| {
            let is_in_ram = ram.iter().any(|&(index, _)| symbol.section_index() == Some(index));
            // On Arm, the compiler also names the group into which it has merged some variables.
            let is_group = symbol.name().is_ok_and(|name| name.starts_with(".L"));
            symbol.kind() == SymbolKind::Data && symbol.size() > 0 && is_in_ram && !is_group
        };
        let variable = |symbol: object::Symbol<'_, '_>| Variable {
            name: printable(&addr2line::demangle_auto(symbol.name().unwrap_or_default().into(), None)),
            bytes: symbol.address()..symbol.address().saturating_add(symbol.size()),
        };
        let mut variables: Vec<Variable> = file.symbols().filter(is_variable).map(variable).collect();
        variables.sort_by_key(|variable| variable.bytes.start);
        variables.dedup_by_key(|variable| variable.bytes.clone());
        let (Some(&(_, ram_start)), false) = (ram.first(), variables.is_empty()) else {
            return Err(Failure::of(&name, "it names no variables: give the ELF file before it is stripped"));
        };
        let machine = Machine { word: if file.is_64() { 8 } else { 4 }, endian: file.endianness() };
        let movable_entry = (file.kind() == ObjectKind::Dynamic).then(|| file.entry());
        Ok(Program { name, machine, ram_start, variables, movable_entry, constants })
    }

    /// Gives everything the address that it had in a process with this `entry` point.
    pub fn move_to(&mut self, entry: u64) {
        let Some(bias) = self.movable_entry.replace(entry).map(|own| entry.wrapping_sub(own)) else { return };
        let variables = self.variables.iter_mut().flat_map(|it| [&mut it.bytes.start, &mut it.bytes.end]);
        for address in variables.chain(self.constants.iter_mut().map(|it| &mut it.0)) {
            *address = address.wrapping_add(bias);
        }
    }

    pub fn variable_at(&self, address: u64) -> Option<&Variable> {
        self.variables.iter().find(|variable| variable.bytes.contains(&address))
    }

    /// The first section of code or constants that the dump has too, but with other bytes.
    pub fn first_changed(&self, memory: &Memory) -> Option<u64> {
        let differs = |(address, own): &&(u64, Vec<u8>)| {
            !own.is_empty() && memory.bytes_from(*address).iter().zip(own).any(|(dumped, own)| dumped != own)
        };
        self.constants.iter().find(differs).map(|&(address, _)| address)
    }
}
