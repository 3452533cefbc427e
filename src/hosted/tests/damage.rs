//! `check` names each kind of damage to a `SnugAlloc`'s metadata.

use crate::Fault;
use crate::hosted::arena::block::Block;
use crate::hosted::chunks::chunk::{CHUNK, LINE, SLAB, TAGS};
use crate::hosted::common::node_tree::Node;
use crate::hosted::common::size_class::Class;
use crate::hosted::large::extent::Extent;
use crate::hosted::{SnugAlloc, thread};
use crate::support::config::HARDENED;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr;
use std::vec::Vec;

fn address_of<T>(value: &T) -> usize {
    ptr::from_ref(value).expose_provenance()
}

#[test]
fn check_names_each_damage() {
    crate::os::test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    let layout = |size: usize| Layout::from_size_align(size, 8).unwrap();
    // SAFETY: the sizes are not zero. The blocks are never used.
    let allocate = |size: usize| unsafe { allocator.alloc(layout(size)) }.expose_provenance();
    let ring =
        || Class::of(100, 8).map(|class| &allocator.instance().unwrap().backend.bins.bin(0, class).ring);
    (0..700).for_each(|_| _ = allocate(100));
    // Until a slab has a free block, and the cache has one too.
    while ring().is_some_and(|ring| ring.lock().head.is_none()) {
        allocate(100);
    }
    let row: Vec<_> = (0..12).map(|_| allocate(200_000)).collect();
    let [hole, after] =
        *row.array_windows().rfind(|[first, second]| second.wrapping_sub(*first) < 201_000).unwrap();
    // SAFETY: the block is live.
    unsafe { allocator.dealloc(ptr::with_exposed_provenance_mut(hole), layout(200_000)) };
    let instance = allocator.instance().unwrap();
    let (chunk, tag) =
        (hole / CHUNK * CHUNK, |block: usize| block / CHUNK * CHUNK + TAGS + block % CHUNK / SLAB * 4);
    let (counts, head, table, top) = {
        let arena = instance.backend.arenas.arena(0).lock();
        // SAFETY: the block is in that arena.
        let state = unsafe { arena.state(hole) };
        let head = arena.index.heads.iter().find(|&&head| head == 0).map(address_of).unwrap();
        let counts =
            [address_of(&arena.used.bytes), address_of(&arena.clean), address_of(&arena.index.blocks)];
        (counts, head, ptr::from_ref(state.pages()).expose_provenance(), state.top)
    };
    let bounds = {
        let arena = instance.backend.arenas.arena(0).lock();
        // SAFETY: the block is in that arena.
        let state = unsafe { arena.state(hole) };
        let records = state.records.place_of_end();
        let lengths = [&state.room.end, &state.full_len, &state.top].map(address_of);
        [address_of(&state.chunk), lengths[0], lengths[1], lengths[2], records, chunk + size_of::<usize>()]
    };
    // SAFETY: the end mark lies at the top.
    let end_mark = unsafe { Block::at(top) }.header_place();
    const LENGTH: u32 = CHUNK as u32 / 2;
    const ANY: u32 = 0x4040_4010;
    let mut places = std::vec![
        ("length", after - 4, LENGTH, Fault::Bounds),
        ("flags", after - 4, 12, Fault::Header),
        ("flag for the block before", after - 4, 2, Fault::Neighbour),
        ("footer", after - 8, ANY, Fault::Footer),
        ("next link", hole, ANY, Fault::List),
        ("previous link", hole + 8, ANY, Fault::List),
        ("end mark", end_mark, ANY, Fault::Bounds),
        ("list's head", head, ANY, Fault::Index),
        ("free block's tag", tag(hole + 100_000), ANY, Fault::Page),
        ("page table", table, 1, Fault::Page),
        ("chunk's shard", chunk, 1, Fault::Region),
    ];
    // An overrun of the mapping before a chunk reaches its head.
    places.extend(bounds.map(|place| ("chunk's head", place, ANY, Fault::Region)));
    places.extend(counts.map(|count| ("arena's count", count, 16, Fault::Totals)));
    if !HARDENED {
        let class = Class::of(100, 8).unwrap();
        let slab = ring().unwrap().lock().head.unwrap();
        let (record, small) = (slab.address(), slab.start());
        let after_links = record + 2 * size_of::<usize>();
        let slot = thread::with_local(|local| local.find(instance).unwrap().filled(class).as_ptr());
        places.extend([
            ("next slab", record, LINE as u32, Fault::List),
            ("previous slab", record + size_of::<usize>(), ANY, Fault::List),
            ("slab's place", after_links, ANY, Fault::Page),
            ("free count", after_links + 4, ANY, Fault::Page),
            ("bitmap", after_links + 8, ANY, Fault::Page),
            ("slab's tag", tag(small), ANY, Fault::Page),
            ("bin's count", address_of(&instance.backend.bins.bin(0, class).free), ANY, Fault::Totals),
            ("cached block", slot.expose_provenance(), ANY, Fault::List),
        ]);
    }
    for (name, address, bits, fault) in places {
        // SAFETY: the word is the allocator's, and is mended before the allocator is used again.
        let flip = || unsafe { *ptr::with_exposed_provenance_mut::<u32>(address) ^= bits };
        flip();
        let found = allocator.check().map_err(|damage| damage.fault);
        let in_snapshot = allocator.snapshot().unwrap().stats().damage().map(|damage| damage.fault);
        let stats = allocator.stats();
        flip();
        assert_eq!((found, allocator.check()), (Err(fault), Ok(())), "{name}");
        // A snapshot leaves the caches unchecked, for it cannot tell whose they are.
        assert!(in_snapshot == Some(fault) || name == "cached block", "{name}: {in_snapshot:?}");
        let is_in_a_block = !name.ends_with("count");
        assert!(stats == allocator.stats() || stats.damage().is_some() || !is_in_a_block, "{name}: {stats}");
    }
    assert_eq!([allocator.stats().damage(), allocator.snapshot().unwrap().stats().damage()], [None; 2]);
}

#[test]
fn an_overrun_or_a_late_write_spoils_no_figure_unseen() {
    crate::os::test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    let layout = |number: usize| Layout::from_size_align([3000, 200_000, 40_000][number % 3], 8).unwrap();
    // SAFETY: the sizes are not zero, and each block is freed at most once.
    let blocks: Vec<_> = unsafe {
        let blocks: Vec<_> = (0..41).map(|number| allocator.alloc(layout(number))).collect();
        (1..40).step_by(2).for_each(|number| allocator.dealloc(blocks[number], layout(number)));
        blocks.into_iter().map(<*mut u8>::expose_provenance).collect()
    };
    let (sound, mut seen_by_stats) = (allocator.stats(), 0);
    for (front, byte) in blocks.iter().flat_map(|block| [(block - 8, b'A'), (block - 8, 0), (*block, 0x10)]) {
        let bytes = ptr::with_exposed_provenance_mut::<[u8; 16]>(front);
        // SAFETY: the bytes are in a chunk, and are mended before the allocator is used again.
        let before = unsafe { bytes.replace([byte; 16]) };
        let (found, stats, snapshot) = (allocator.check().err(), allocator.stats(), allocator.snapshot());
        // SAFETY: as above.
        unsafe { bytes.write(before) };
        assert_eq!(snapshot.unwrap().stats().damage(), found);
        assert!(
            stats == sound || stats.damage().is_some_and(|it| it.address.abs_diff(front) <= 16),
            "{stats}"
        );
        seen_by_stats += usize::from(stats.damage().is_some());
    }
    assert!(seen_by_stats > 0);
}

/// The system often maps the nodes just behind a large block, where an overrun of it reaches them.
#[test]
fn no_damage_to_the_nodes_of_large_blocks_is_followed_or_goes_unseen() {
    crate::os::test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    let layout = Layout::from_size_align(5 << 20, 8).unwrap();
    // SAFETY: the size is not zero, and one block is freed once.
    unsafe { allocator.dealloc([(); 4].map(|()| allocator.alloc(layout))[1], layout) };
    let (sound, mut seen) = (allocator.stats(), 0);
    let (front, nodes) = {
        let large = allocator.instance().unwrap().backend.large.shards.get(0).blocks.lock();
        let nodes: Vec<_> = large.live.iter().chain(large.kept.iter()).map(address_of).collect();
        (large.nodes().unwrap().regions().next().unwrap().address, nodes)
    };
    let end = nodes.iter().max().unwrap() + size_of::<Node<Extent>>();
    let overruns = (front..end).step_by(8).map(|end| front..end + 8);
    let late_writes = (front..end).step_by(4).map(|start| start..start + 4);
    for place in overruns.chain(late_writes) {
        let bytes =
            ptr::slice_from_raw_parts_mut(ptr::with_exposed_provenance_mut::<u8>(place.start), place.len());
        // SAFETY: the bytes are in the nodes' mapping, and are mended before the allocator is used again.
        let flip = || unsafe { (*bytes).iter_mut().for_each(|byte| *byte ^= 0x40) };
        flip();
        let (found, stats, snapshot) = (allocator.check().err(), allocator.stats(), allocator.snapshot());
        let usage = allocator.usage();
        flip();
        assert_eq!([stats.damage(), snapshot.unwrap().stats().damage(), usage.stats.damage()], [found; 3]);
        assert!(found.map_or(stats == sound, |it| (front..end).contains(&it.address)), "{place:x?}: {stats}");
        seen += usize::from(found.is_some());
    }
    assert!(seen > (end - front) / 4, "{seen}");
}
