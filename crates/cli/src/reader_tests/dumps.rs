//! Dumps of this process's own heaps, and stored ones of other builds, with ELF files made to match.

use crate::read::dump::{self, DumpedHeap};
use flate2::read::GzDecoder;
use snugalloc::{Fault, Heap};
use std::io::Read;
use std::path::Path;

/// A name, an address and a size.
type Variable<'name> = (&'name str, u64, u64);

/// Little-endian fields, each with its length.
fn fields(fields: &[(u64, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|&(value, len)| value.to_le_bytes().into_iter().take(len)).collect()
}

/// An ELF header, after which come either `segments` or `sections`.
fn elf_header(word: usize, kind: u64, entry: u64, (segments, sections): (u64, u64)) -> Vec<u8> {
    let w = word as u64;
    let (len, identity) =
        (40 + 3 * w, [(0x464c_457f, 4), (w / 4, 1), (0x0101, 3), (0, 8), (kind, 2), (0, 2), (1, 4)]);
    let places =
        [(entry, word), (len * segments.min(1), word), (len * sections.min(1), word), (0, 4), (len, 2)];
    let counts =
        [(8 + 6 * w, 2), (segments, 2), (16 + 6 * w, 2), (sections, 2), (sections.saturating_sub(1), 2)];
    fields(&[&identity[..], &places, &counts].concat())
}

/// A program whose RAM starts with the first of its `variables`. A loader may move it if it has an `entry`.
fn program(word: usize, variables: &[Variable<'_>], entry: u64) -> Vec<u8> {
    let (mut names, mut symbols) = (vec![0], vec![0; 8 + 2 * word]);
    for &(name, address, size) in variables {
        let (front, place, kind) =
            ([(names.len() as u64, 4)], [(address, word), (size, word)], [(1, 2), (1, 2)]);
        symbols.extend(fields(
            &if word == 4 { [&front[..], &place, &kind] } else { [&front[..], &kind, &place] }.concat(),
        ));
        names.extend(name.bytes().chain([0]));
    }
    let section = |kind: u64, (flags, address): (u64, u64), offset: usize, len: usize, link: u64| {
        let place = [(flags, word), (address, word), (offset as u64, word), (len as u64, word)];
        fields(&[&[(0, 4), (kind, 4)][..], &place, &[(link, 4), (0, 4), (8, word), (0, word)]].concat())
    };
    let start = 40 + 3 * word + 4 * (16 + 6 * word);
    let parts = [
        elf_header(word, if entry == 0 { 2 } else { 3 }, entry, (0, 4)),
        section(0, (0, 0), 0, 0, 0),
        section(8, (3, variables[0].1), 0, 1, 0),
        section(2, (0, 0), start, symbols.len(), 3),
        section(3, (0, 0), start + symbols.len(), names.len(), 0),
        symbols,
        names,
    ];
    parts.concat()
}

/// The core of a 64-bit process with this `entry` point, which had these `bytes` at `address`.
fn core(entry: u64, address: u64, bytes: &[u8]) -> Vec<u8> {
    let note =
        fields(&[(5, 4), (16, 4), (6, 4), (u64::from_le_bytes(*b"CORE\0\0\0\0"), 8), (9, 8), (entry, 8)]);
    let segment = |kind: u64, offset: usize, len: usize| {
        fields(&[
            (kind, 8),
            (offset as u64, 8),
            (address, 8),
            (0, 8),
            (len as u64, 8),
            (len as u64, 8),
            (4, 8),
        ])
    };
    let (header, start) = (elf_header(8, 4, 0, (2, 0)), 64 + 2 * 56);
    [header, segment(4, start, note.len()), segment(1, start + note.len(), bytes.len()), note, bytes.into()]
        .concat()
}

/// The heaps in some `dumps`, or the first failure, or the warnings.
fn read(program: &[u8], dumps: &[&[u8]], addresses: &[u64]) -> Result<Vec<DumpedHeap>, String> {
    let folder = tempfile::tempdir().unwrap();
    let save = |(number, bytes): (usize, &&[u8])| {
        let path = folder.path().join(number.to_string());
        std::fs::write(&path, bytes).map(|()| path).unwrap()
    };
    let paths: Vec<_> = [program].iter().chain(dumps).enumerate().map(save).collect();
    let dump = dump::read(&paths[1..], addresses, &paths[0], None).map_err(|failure| failure.to_string())?;
    let heaps = dump.heaps.into_iter().collect::<Result<_, _>>().map_err(|failure| failure.to_string())?;
    if dump.warnings.is_empty() { Ok(heaps) } else { Err(dump.warnings.concat()) }
}

fn fault_of(heap: &DumpedHeap) -> Option<(Fault, u64)> {
    heap.damage.as_ref().map(|damage| (damage.fault, damage.address))
}

pub(super) fn stored(name: &str) -> Vec<u8> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/version-1/{name}.dump.gz"));
    let mut bytes = Vec::new();
    GzDecoder::new(std::fs::File::open(path).unwrap()).read_to_end(&mut bytes).unwrap();
    bytes
}

const RAM: u64 = 0x2000_0000;
const DEVICE: [Variable<'_>; 2] = [("HEAP", RAM, 0x1910), ("BANKS", RAM + 0x1910, 0x78)];
const HARDENED_DEVICE: [Variable<'_>; 2] = [("HEAP", RAM, 0x1900), ("BANKS", RAM + 0x1900, 0x6c)];
const HOST: u64 = 0x561a_ce5e_cc10;
const HARDENED_HOST: u64 = 0x55ec_217d_f5a0;

#[test]
fn dumps_of_version_1_open() {
    for (name, word, variables, expected) in [
        ("device-plain", 4, &DEVICE[..], &[(1024, 12, Some(Fault::Bounds)), (1092, 5, None)][..]),
        ("device-hardened", 4, &HARDENED_DEVICE, &[(1120, 12, Some(Fault::Overrun)), (1132, 5, None)]),
        ("host-plain", 8, &[("HEAP", HOST, 4304)], &[(516, 5, None)]),
        ("host-hardened", 8, &[("HEAP", HARDENED_HOST, 4304)], &[(556, 5, None)]),
    ] {
        let heaps = read(&program(word, variables, 0), &[&stored(name)], &[]).unwrap();
        let figures = |heap: &DumpedHeap| {
            assert_eq!(heap.is_hardened, name.ends_with("hardened"));
            (
                heap.snapshot.stats().used_bytes,
                heap.snapshot.stats().used_blocks,
                fault_of(heap).map(|it| it.0),
            )
        };
        assert_eq!(heaps.iter().map(figures).collect::<Vec<_>>(), expected, "{name}");
    }
}

#[test]
fn an_overrun_shows_its_header_the_block_before_it_and_the_blocks_after_it() {
    let heap = read(&program(4, &DEVICE, 0), &[&stored("device-plain")], &[]).unwrap().remove(0);
    let damage = heap.damage.unwrap();
    let before = damage.before.unwrap();
    assert_eq!((damage.bad_header, before.address + 500), (Some(0x4242_4242), damage.address));
    assert_eq!((before.block.size, before.back), (500, vec![b'B'; 16]));
    assert!(heap.gaps.iter().eq([&(damage.address..damage.address + 408)]));
    assert_eq!(heap.snapshot.blocks().filter(|block| block.offset as u64 > damage.offset).count(), 2);
}

#[test]
fn a_hardened_heap_shows_a_write_after_free_and_a_broken_seal() {
    let (program, sound) = (program(8, &[("HEAP", HARDENED_HOST, 4304)], 0), stored("host-hardened"));
    let heap = read(&program, &[&sound], &[]).unwrap().remove(0);
    let hole = heap.snapshot.blocks().find(|block| block.is_free && block.size > 200).unwrap();
    let start = heap.regions[0].start + hole.offset as u64;
    for (place, found) in
        [(start + 100, (Fault::WriteAfterFree, start + 100)), (start + 12, (Fault::List, start))]
    {
        let mut bytes = sound.clone();
        bytes[(place - HARDENED_HOST) as usize] ^= 1;
        assert_eq!(fault_of(&read(&program, &[&bytes], &[]).unwrap()[0]), Some(found));
    }
}

#[test]
fn banks_may_come_in_separate_dumps_and_a_process_as_a_core() {
    let bytes = stored("device-plain");
    let [ram, first, second] = [&bytes[..0x2000], &bytes[0x3000..0x3700], &bytes[0x3800..]];
    let heaps =
        read(&program(4, &DEVICE, 0), &[second, ram, first], &[RAM + 0x3800, RAM, RAM + 0x3000]).unwrap();
    assert_eq!((heaps[1].regions.len(), fault_of(&heaps[1])), (2, None));
    let (bias, bytes) = (HOST & !0xf_ffff, stored("host-plain"));
    let heaps =
        read(&program(8, &[("HEAP", HOST - bias, 4304)], 0x1000), &[&core(bias + 0x1000, HOST, &bytes)], &[]);
    assert_eq!(heaps.unwrap()[0].snapshot.stats().used_blocks, 5);
}

#[test]
fn a_dump_that_cannot_be_read_says_why() {
    let (own, bytes) = (program(4, &DEVICE, 0), &*stored("device-plain"));
    let other = |variables: &[Variable<'_>]| program(4, variables, 0);
    for (program, dumps, addresses, cause) in [
        (&own, &[&bytes[..1000]][..], &[][..], "the dump is short: it ends at 0x200003e8"),
        (&own, &[&bytes[..20]], &[], "the dump is short"),
        (&own, &[&bytes[..0x2000]], &[], "lacks the region of BANKS at 0x20003000"),
        (&own, &[&[]], &[], "the dump is empty"),
        (&own, &[b":020000042000DA\n"], &[], "this is text"),
        (&own, &[&own], &[], "this is a program"),
        (&own, &[&[0; 8000]], &[], "It was not yet used"),
        (&own, &[bytes, bytes], &[RAM], "one --address for each"),
        (&own, &[bytes], &[RAM + 0x100], "give --address 0x20000000"),
        (&own, &[&[&b"HardFault\r\n"[..], bytes].concat()], &[], "give --address 0x1ffffff5"),
        (&own, &[bytes], &[0x1000_0000], "give --address 0x20000000"),
        (&own, &[&[&[0xcc; 4096], bytes].concat()], &[], "give --address 0x1ffff000"),
        (&other(&[("HEAP", RAM, 0x800)]), &[bytes], &[], "of another build"),
        (&other(&[("HEAP", RAM, 0x2800)]), &[bytes], &[], "of another build"),
        (&other(&[("COUNT", RAM, 4), ("HEAP", RAM + 0x2000, 0x800)]), &[bytes], &[], "of another build"),
        (&bytes.to_vec(), &[bytes], &[], "not an ELF file"),
    ] {
        let said = read(program, dumps, addresses).err().unwrap_or_default();
        assert!(said.contains(cause), "{cause}: {said}");
    }
}

/// A heap of this process, with its fields and two regions in one stretch of memory.
struct Own {
    memory: Vec<u64>,
    program: Vec<u8>,
}

impl Own {
    const LEN: usize = 8192;

    fn new() -> Self {
        let mut memory = vec![0_u64; Self::LEN / 8];
        let start = memory.as_mut_ptr().cast::<u8>();
        // SAFETY: the fields and the regions lie apart in the memory, which stays where it is. Each block is freed once.
        unsafe {
            start.cast::<Heap>().write(Heap::new());
            let heap = &mut *start.cast::<Heap>();
            heap.add_region(start.add(256), 5000).unwrap();
            heap.add_region(start.add(5403), 2700).unwrap();
            let size = |number: usize| [20, 12, 36, 12, 170 + number % 5 * 8, 12][number % 6];
            let layout = |number: usize| std::alloc::Layout::from_size_align(size(number), 8).unwrap();
            let blocks: Vec<_> = (0..130).map(|number| heap.allocate(layout(number)).unwrap()).collect();
            blocks.iter().step_by(2).for_each(|block| heap.c_free(block.as_ptr()));
        }
        Own { program: program(size_of::<usize>(), &[("HEAP", start.addr() as u64, 256)], 0), memory }
    }

    fn heap(&self) -> &Heap {
        // SAFETY: the memory begins with a heap.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    fn dumped(&self) -> Result<DumpedHeap, String> {
        let bytes: Vec<u8> = self.memory.iter().flat_map(|word| word.to_ne_bytes()).collect();
        read(&self.program, &[&bytes], &[]).map(|mut heaps| heaps.remove(0))
    }
}

#[test]
#[cfg_attr(target_endian = "big", ignore = "the ELF file is little-endian")]
fn a_dump_has_the_blocks_of_its_heap_and_the_faults_that_check_finds() {
    let (mut own, mut faults) = (Own::new(), std::collections::HashSet::new());
    let place = |block: snugalloc::Block| (block.offset, block.size, block.is_free);
    assert!(own.dumped().unwrap().snapshot.blocks().map(place).eq(own.heap().blocks().map(place)));
    for word in 256 / 8..Own::LEN / 8 {
        let has_fields = own.memory[word] != 0 || word < 64;
        for bits in
            [1, 2, 4, 8, 0x4000_0000].into_iter().flat_map(|it: u64| [it, it << 32]).filter(|_| has_fields)
        {
            own.memory[word] ^= bits;
            let expected = own.heap().check().err().map(|it| (it.fault, it.address as u64));
            assert_eq!(fault_of(&own.dumped().unwrap()), expected, "{bits:#x} at {}", word * 8);
            faults.extend(expected.map(|(fault, _)| fault));
            own.memory[word] ^= bits;
        }
    }
    assert!(faults.len() >= 8, "{faults:?}");
}

#[test]
#[cfg_attr(target_endian = "big", ignore = "the ELF file is little-endian")]
fn the_blocks_are_shown_though_a_record_or_the_heaps_own_fields_are_overwritten() {
    for (words, fault) in
        [(0..32, Fault::Index), (0..1, Fault::Index), (5408 / 8..5408 / 8 + 3, Fault::Region)]
    {
        let mut own = Own::new();
        let blocks = own.heap().blocks().count();
        own.memory[words].fill(0x4141_4141_4141_4141);
        let heap = own.dumped().unwrap();
        assert_eq!((fault_of(&heap).unwrap().0, heap.snapshot.blocks().count()), (fault, blocks));
    }
}

#[test]
fn no_damage_to_a_heaps_own_fields_makes_the_reader_panic() {
    let (program, sound) = (program(8, &[("HEAP", HOST, 4304)], 0), stored("host-plain"));
    let mut noticed = 0;
    for (place, fill) in (0..240).step_by(4).flat_map(|place| [0, 8, 0xff].map(|fill| (place, fill))) {
        let mut bytes = sound.clone();
        bytes[place..place + 8].fill(fill);
        noticed +=
            usize::from(read(&program, &[&bytes], &[]).map_or(true, |heaps| heaps[0].damage.is_some()));
    }
    assert!(noticed > 70, "{noticed}");
}

#[test]
#[cfg_attr(target_endian = "big", ignore = "the ELF file is little-endian")]
fn a_heap_in_a_block_of_another_is_left_out() {
    let mut memory = vec![0_u64; 1056];
    let start = memory.as_mut_ptr().cast::<u8>();
    // SAFETY: the outer heap's region and its fields lie apart in the memory, and the inner heap's in one of its blocks.
    unsafe {
        let outer = start.add(8192).cast::<Heap>();
        outer.write(Heap::new());
        (*outer).add_region(start, 8192).unwrap();
        let inner = (*outer).c_malloc(2000).unwrap().as_ptr().cast::<Heap>();
        inner.write(Heap::new());
        (*inner).add_region(inner.add(1).cast(), 1000).unwrap();
    }
    let variables = [("MEMORY", start.addr() as u64, 8192), ("HEAP", start.addr() as u64 + 8192, 256)];
    let bytes: Vec<u8> = memory.iter().flat_map(|word| word.to_ne_bytes()).collect();
    let heaps = read(&program(size_of::<usize>(), &variables, 0), &[&bytes], &[]).unwrap();
    assert!(heaps.iter().map(|heap| (&*heap.name, fault_of(heap))).eq([("HEAP", None)]));
}

#[test]
fn a_wrecked_heap_is_shown_beside_a_sound_one() {
    for (wrecked, expected) in [
        (0..0x80, [(1092, None), (1024, Some(Fault::Bounds))]),
        (0x80..0x84, [(620, Some(Fault::Region)), (1092, None)]),
        (0x1910..0x1988, [(1024, Some(Fault::Bounds)), (1092, Some(Fault::Index))]),
        (0x3000..0x3008, [(1024, Some(Fault::Bounds)), (1092, Some(Fault::Region))]),
    ] {
        let mut bytes = stored("device-plain");
        bytes[wrecked].fill(b'B');
        let heaps = read(&program(4, &DEVICE, 0), &[&bytes], &[]).unwrap();
        let figures =
            heaps.iter().map(|heap| (heap.snapshot.stats().used_bytes, fault_of(heap).map(|it| it.0)));
        assert_eq!(figures.collect::<Vec<_>>(), expected);
    }
}
