//! A loaded ELF object, read through its program headers.

use super::headers::loaded_at;
use crate::support::checksum::{mix_widely, shape_of};
use core::ffi::CStr;
use core::ops::Range;
use core::{ptr, slice};
use libc::{Elf64_Ehdr, Elf64_Phdr};

/// The program or a library. Whoever makes one promises that it stays loaded while the value and what it gave are used.
#[derive(Clone, Copy)]
pub(crate) struct Object {
    headers: &'static [Elf64_Phdr],
    /// What the loader added to the addresses in the file.
    bias: usize,
    name: &'static [u8],
}

impl Object {
    pub(crate) fn program() -> Option<Object> {
        // SAFETY: the system tells where the program's headers are, and how many.
        let headers = unsafe {
            let first = ptr::with_exposed_provenance::<Elf64_Phdr>(libc::getauxval(libc::AT_PHDR) as usize);
            slice::from_raw_parts(first.as_ref().map(|_| first)?, libc::getauxval(libc::AT_PHNUM) as usize)
        };
        let (object, address) = (Object::new(headers), headers.as_ptr().addr());
        match object.segments(libc::PT_PHDR).next() {
            Some(own) => Some(object.placed(address.wrapping_sub(own.p_vaddr as usize), None)),
            // A static program's headers do not list themselves, and follow the file's own.
            None => object.with_offset_at(size_of::<Elf64_Ehdr>(), address),
        }
    }

    /// It has yet to be placed.
    pub(super) fn new(headers: &'static [Elf64_Phdr]) -> Object {
        Object { headers, bias: 0, name: b"" }
    }

    pub(super) fn placed(self, bias: usize, name: Option<&'static CStr>) -> Object {
        Object { bias, name: name.map_or(b"", CStr::to_bytes), ..self }
    }

    /// Placed so that the byte at `offset` in its file lies at `address`.
    pub(super) fn with_offset_at(self, offset: usize, address: usize) -> Option<Object> {
        Some(self.placed(address.wrapping_sub(loaded_at(self.headers, offset)?), None))
    }

    pub(crate) fn bias(&self) -> usize {
        self.bias
    }

    /// As the loader knows it. It may be empty.
    pub(super) fn name(&self) -> &'static [u8] {
        self.name
    }

    pub(crate) fn is(&self, other: &Object) -> bool {
        ptr::eq(self.headers, other.headers)
    }

    pub(super) fn segments(&self, kind: u32) -> impl Iterator<Item = &'static Elf64_Phdr> + use<> {
        self.headers.iter().filter(move |header| header.p_type == kind)
    }

    fn addresses(&self, segment: &Elf64_Phdr) -> Range<usize> {
        let start = self.bias.wrapping_add(segment.p_vaddr as usize);
        start..start.wrapping_add(segment.p_filesz as usize)
    }

    /// The loaded segment that has `address`, if it allows the `access`.
    fn segment_at(&self, address: usize, access: u32) -> Option<&'static Elf64_Phdr> {
        self.segments(libc::PT_LOAD)
            .find(|it| it.p_flags & access != 0 && self.addresses(it).contains(&address))
    }

    /// The addresses of the code around `address`, and where that starts in the file.
    pub(crate) fn code_at(&self, address: usize) -> Option<(Range<usize>, u64)> {
        self.segment_at(address, libc::PF_X).map(|segment| (self.addresses(segment), segment.p_offset))
    }

    /// The bytes of the segment that has `address`. Only those that never change may be read.
    pub(crate) fn segment_around(&self, address: usize) -> Option<&'static [u8]> {
        let bytes = self.addresses(self.segment_at(address, libc::PF_R)?);
        // SAFETY: the segment is loaded, and can be read.
        Some(unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(bytes.start), bytes.len()) })
    }

    /// The same from `address` on.
    pub(super) fn bytes_from(&self, address: usize) -> Option<&'static [u8]> {
        self.segment_around(address).and_then(|segment| segment.get(address - segment.as_ptr().addr()..))
    }

    pub(super) fn bytes_of(&self, segment: &Elf64_Phdr) -> Option<&'static [u8]> {
        self.bytes_from(self.addresses(segment).start)?.get(..segment.p_filesz as usize)
    }

    /// The section `.eh_frame_hdr`.
    pub(crate) fn frame_index(&self) -> Option<&'static [u8]> {
        self.bytes_of(self.segments(libc::PT_GNU_EH_FRAME).next()?)
    }

    pub(crate) fn build_id(&self) -> Option<&'static [u8]> {
        const GNU_BUILD_ID: usize = 3;
        self.segments(libc::PT_NOTE).find_map(|segment| {
            let (mut notes, align) = (self.bytes_of(segment)?, if segment.p_align == 8 { 8 } else { 4 });
            // A note has the lengths of its name and of its contents, and its kind. Those two follow, each padded.
            loop {
                let (head, _) = notes.split_first_chunk::<12>()?;
                let [name, len, kind] =
                    [0, 1, 2].map(|at| u32::from_ne_bytes(head.as_chunks().0[at]) as usize);
                let contents = (head.len() + name).next_multiple_of(align);
                if kind == GNU_BUILD_ID && notes.get(head.len()..head.len() + name)? == b"GNU\0" {
                    return notes.get(contents..contents + len);
                }
                notes = notes.get((contents + len).next_multiple_of(align)..)?;
            }
        })
    }

    /// A hash of where its segments lie, which tells most builds apart that have no build id.
    pub(crate) fn shape(&self) -> u64 {
        shape_of(self.headers.iter().map(|header| [header.p_vaddr, header.p_filesz]))
    }

    /// A hash of its name and its shape. Another file may have the same, if it took this one's place.
    pub(crate) fn likeness(&self) -> u64 {
        self.name.iter().map(|&byte| byte.into()).fold(self.shape(), mix_widely)
    }
}
