//! `check` on a heap whose memory was overwritten.

use crate::common::{Bare, HARDENED, Rng, layout};
use snugalloc::{Block, Fault};

/// Used and free blocks in turn: eight holes for a list, then eight for the tree.
fn holey() -> (Bare, Vec<Block>) {
    let mut bare = Bare::new(&[16384]);
    // SAFETY: the memory is ours until the heap hands it out, except for the heap's words at either end.
    unsafe { bare.regions[0].at(400).write_bytes(0, 15_900) };
    let sizes = (0..32).map(|number| if number < 16 { 40 } else { 300 + number * 8 });
    let blocks: Vec<_> = sizes.map(|size| bare.get().allocate(layout(size, 8)).unwrap()).collect();
    // SAFETY: the blocks are live.
    blocks.iter().step_by(2).for_each(|block| unsafe { bare.get().c_free(block.as_ptr()) });
    let blocks = bare.get().blocks().collect();
    (bare, blocks)
}

fn flip(bare: &Bare, offset: usize, bits: u32) {
    // SAFETY: the word is in the region, and the heap is only checked until it is flipped back.
    unsafe { *bare.regions[0].at(offset).cast::<u32>() ^= bits };
}

#[test]
fn check_names_each_kind_and_its_place() {
    let (mut bare, blocks) = holey();
    let (listed, used, in_tree) = (blocks[4], blocks[5], blocks[20]);
    let link_fault = if HARDENED { Fault::List } else { Fault::Tree };
    let cases = [
        ("region's record", 8, 0x100, Fault::Region, Some(0)),
        ("bitmap", 24 + 224, 1 << 9, Fault::Index, Some(24)),
        ("list's head", 24 + (listed.size + 4) / 2, 0x7000_0000, Fault::List, Some(24)),
        ("the lists' end", 24 + 4, 0x10, Fault::List, Some(24)),
        ("band's root", 24 + 160, 0x7000_0001, Fault::Index, Some(24)),
        ("size of zero", used.offset, used.size as u32 + 4, Fault::Header, Some(used.offset)),
        ("size too large", used.offset, 0x10_0000, Fault::Bounds, Some(used.offset)),
        ("colour on a used block", used.offset, 4, Fault::Header, Some(used.offset)),
        ("previous-free flag", used.offset, 2, Fault::Neighbour, Some(used.offset)),
        ("free flag", used.offset, 1, Fault::Neighbour, Some(used.offset)),
        ("footer", used.offset - 4, 8, Fault::Footer, Some(listed.offset)),
        ("next link", listed.offset + 8, 0x4000_0000, Fault::List, Some(listed.offset)),
        ("misaligned link", listed.offset + 8, 1, Fault::List, Some(listed.offset)),
        ("previous link", listed.offset + 4, 2, Fault::List, Some(listed.offset)),
        ("child link", in_tree.offset + 8, 0x4000_0000, link_fault, Some(in_tree.offset)),
        ("link upwards", in_tree.offset + 4, 0x100, link_fault, Some(in_tree.offset)),
        ("colour", in_tree.offset, 4, Fault::Tree, None),
        ("end mark", 16380, 8, Fault::Bounds, Some(16380)),
    ];
    for (name, offset, bits, fault, place) in cases {
        flip(&bare, offset, bits);
        let found = bare.get().check().expect_err(name);
        assert_eq!((found.fault, found.offset), (fault, place.unwrap_or(found.offset)), "{name}");
        assert_eq!(bare.get().snapshot().unwrap().stats().damage(), Some(found), "{name}");
        flip(&bare, offset, bits);
        bare.get().check().unwrap();
    }
}

#[test]
fn no_damage_makes_a_look_at_the_heap_crash_or_loop() {
    let ((mut bare, blocks), mut rng) = (holey(), Rng(5));
    let (mut seen, sound) = (0, bare.get().stats());
    for _ in 0..20_000 {
        let damage = [(); 2].map(|()| {
            let block = blocks[rng.below(blocks.len())];
            let offset =
                if rng.below(4) == 0 { 4 * rng.below(65) } else { block.offset - 4 + 4 * rng.below(5) };
            (
                offset,
                [1 << rng.below(32), rng.below(1 << 12), rng.below(u32::MAX as usize)][rng.below(3)] as u32,
            )
        });
        damage.iter().for_each(|&(offset, bits)| flip(&bare, offset, bits));
        let (is_seen, walked) = (bare.get().check().is_err(), bare.get().blocks().collect::<Vec<_>>());
        let ends = walked.iter().map(|block| block.offset + block.header_size + block.size);
        let starts = walked.iter().skip(1).map(|block| block.offset).chain([16384]);
        assert!(ends.zip(starts).all(|(end, next)| end <= next), "{damage:?} leads a walk astray");
        assert!(is_seen || walked == blocks, "{damage:?} changes the blocks unseen");
        let stats = bare.get().stats();
        assert_eq!(stats.used_blocks, walked.iter().filter(|block| !block.is_free).count());
        assert!(
            stats == sound || (is_seen && stats.damage() == bare.get().check().err()),
            "{damage:?}: {stats}"
        );
        seen += usize::from(is_seen);
        damage.iter().for_each(|&(offset, bits)| flip(&bare, offset, bits));
    }
    assert!(seen > 15_000, "{seen}");
}

#[test]
fn every_view_of_a_damaged_heap_says_so_and_where() {
    let heap = snugalloc::StaticHeap::<4096>::new();
    let blocks: Vec<_> = (0..20).map(|_| heap.allocate(layout(60, 4)).unwrap()).collect();
    let views = || {
        let (snapshot, mut streamed, mut saved) = (heap.snapshot().unwrap(), String::new(), Vec::new());
        heap.write_json(&mut streamed).unwrap();
        snapshot.write_json(&mut saved).unwrap();
        let files =
            [streamed.as_bytes(), &saved].map(|it| serde_json::from_slice::<serde_json::Value>(it).unwrap());
        (files, [heap.stats().to_string(), snapshot.picture().to_string(), snapshot.log().to_string()])
    };
    let (files, texts) = views();
    assert!(files.iter().all(|file| file["is_consistent"] == true && file.get("damage").is_none()));
    assert!(texts.iter().all(|text| !text.contains("DAMAGED")));

    let header = blocks[6].addr().get() - 4;
    // SAFETY: the header is in the heap, which is only looked at afterwards.
    unsafe { std::ptr::with_exposed_provenance_mut::<[u8; 4]>(header).write(*b"AAAA") };
    let (damage, (files, texts)) = (heap.check().unwrap_err(), views());
    let member = serde_json::json!({"fault": damage.fault.to_string(), "offset": damage.offset, "address": format!("{header:#x}")});
    assert!(files.iter().all(|file| file["is_consistent"] == false && file["damage"] == member), "{files:?}");
    assert!(texts.iter().all(|text| text.starts_with(&format!("DAMAGED   {damage}\n"))), "{texts:?}");
}

#[test]
fn a_walk_of_a_changing_heap_stops_at_a_damaged_record() {
    let (heap, mut memory) = (snugalloc::LockedHeap::<snugalloc::lock::Spin>::new(), [[0_u64; 128]; 3]);
    let starts = memory.each_mut().map(|region| region.as_mut_ptr().cast::<u8>());
    // SAFETY: the regions are apart, and outlive every use of the heap.
    starts.into_iter().for_each(|start| unsafe { heap.add_region(start, 1000) }.unwrap());
    let mut walk = heap.blocks();
    assert!(walk.next().is_some() && heap.allocate(layout(8, 8)).is_ok());
    for start in &starts[1..] {
        // SAFETY: the region's record is there, and the heap is only looked at afterwards.
        unsafe { std::ptr::with_exposed_provenance_mut::<[u8; 24]>(start.addr()).write([b'A'; 24]) };
    }
    assert_eq!((walk.count(), heap.stats().damage().map(|damage| damage.fault)), (0, Some(Fault::Region)));
}

#[test]
fn an_overrun_of_any_length_and_byte_into_a_record_is_seen() {
    let mut bare = Bare::new(&[1024]);
    for (len, byte) in (1..=24).flat_map(|len| (0..=u8::MAX).map(move |byte| (len, byte))) {
        let record = bare.regions[0].at(0).cast::<[u8; 24]>();
        // SAFETY: the record is in the region, and the heap is only checked until it is mended.
        let (is_changed, found) = unsafe {
            let sound = record.cast::<std::mem::MaybeUninit<[u8; 24]>>().read();
            let is_changed = record.cast::<[u8; 8]>().read()[..len.min(8)].iter().any(|&old| old != byte);
            record.cast::<u8>().write_bytes(byte, len);
            let found = bare.get().check().map_err(|damage| damage.fault);
            record.cast::<std::mem::MaybeUninit<[u8; 24]>>().write(sound);
            (is_changed, found)
        };
        assert!(found == Err(Fault::Region) || !is_changed, "{len} of {byte:#x}: {found:?}");
    }
}

#[test]
fn a_locked_heap_follows_no_link_of_a_damaged_record() {
    for damaged in 0..3 {
        let (heap, mut memory) = (snugalloc::LockedHeap::<snugalloc::lock::Spin>::new(), [[0_u64; 128]; 3]);
        let starts =
            memory.each_mut().map(|it| it.as_mut_ptr().cast::<u8>().map_addr(|it| it.next_multiple_of(8)));
        // SAFETY: the regions are apart, and outlive every use of the heap.
        starts.into_iter().for_each(|start| unsafe { heap.add_region(start, 1000) }.unwrap());
        // SAFETY: the region's record is there, and the heap is only looked at afterwards.
        unsafe { std::ptr::with_exposed_provenance_mut::<[u8; 8]>(starts[damaged].addr()).write([8; 8]) };
        let found = heap.check().unwrap_err();
        assert_eq!((found.fault, found.address), (Fault::Region, starts[damaged].addr()));
        assert_eq!(heap.stats().damage(), Some(found));
    }
}

#[test]
#[cfg_attr(not(feature = "hardened"), ignore = "needs the feature `hardened`")]
fn a_block_that_slides_far_leaves_a_write_after_free_to_be_found() {
    let mut bare = Bare::new(&[4096]);
    let [hole, sliding, _] = [2000, 100, 100].map(|size| bare.get().allocate(layout(size, 8)).unwrap());
    // SAFETY: the blocks are live, and the write is to the heap's memory.
    unsafe {
        bare.get().c_free(hole.as_ptr());
        bare.regions[0].at(1500).write(1);
        assert_eq!(bare.get().reallocate(sliding, layout(100, 8), 200), Ok(hole));
    }
    assert_eq!(bare.get().check().map_err(|damage| damage.fault), Err(Fault::WriteAfterFree));
}
