//! The fixed heaps and `SnugAlloc` as allocators for collections.
#![cfg(feature = "allocator-api2")]

use allocator_api2::alloc::Allocator;
use allocator_api2::{boxed::Box, vec::Vec};
use snugalloc::inspect::Recorder;
use snugalloc::{Arena, MmapHeap, SnugAlloc, StaticHeap};
use std::alloc::Layout;

#[test]
fn a_vec_grows_and_shrinks_in_place() {
    let heap = StaticHeap::<8192>::new();
    let boxed = Box::new_in(7_u64, &heap);
    let mut numbers = Vec::with_capacity_in(1, &heap);
    let start = numbers.as_ptr();
    (0..1000_u32).for_each(|number| numbers.push(number));
    assert!(numbers.try_reserve(5000).is_err());
    numbers.truncate(10);
    numbers.shrink_to_fit();
    assert_eq!((numbers.as_ptr(), numbers[9], *boxed), (start, 9, 7));
    assert!(heap.used_bytes() < 100);
    drop((numbers, boxed, Box::new_in((), &heap)));
    assert_eq!((heap.check(), heap.used_bytes()), (Ok(()), 0));
}

#[test]
fn a_hash_map_lives_in_an_arena() {
    let heap = MmapHeap::new(1 << 20).unwrap();
    let mut squares = hashbrown::HashMap::with_hasher_in(std::hash::RandomState::new(), &heap);
    squares.extend((0..5000_u64).map(|number| (number, number * number)));
    assert!(squares[&70] == 4900 && heap.used_bytes() > 80_000);
    drop(squares);
    assert_eq!(heap.used_bytes(), 0);
}

#[test]
fn each_tenant_has_its_own_budget() {
    let tenants = [(); 10].map(|()| SnugAlloc::with_limit(1 << 20));
    let mut maps =
        tenants.each_ref().map(|it| hashbrown::HashMap::with_hasher_in(std::hash::RandomState::new(), it));
    (0..20_000_u64).for_each(|number| _ = maps[number as usize % 10].insert(number, number));
    assert!(maps[0].try_reserve(100_000).is_err() && maps[1].try_reserve(10_000).is_ok());
    assert!(maps[3][&73] == 73 && tenants.iter().all(|tenant| tenant.metrics().used_bytes > 32_000));
    drop(maps);
    assert!(tenants.iter().all(|tenant| tenant.stats().used_bytes == 0));

    // A collection may also own its allocator, and take it along.
    let mut owner = Vec::new_in(SnugAlloc::with_limit(1 << 20));
    owner.extend(0..1000_u32);
    let owner = std::thread::spawn(move || (owner.extend(0..50_000), owner).1).join().unwrap();
    assert_eq!((owner[999], owner.allocator().check()), (999, Ok(())));
}

#[test]
fn resizing_may_change_the_alignment_and_pass_through_zero() {
    let (fixed, hosted) = (StaticHeap::<8192>::new(), SnugAlloc::new());
    // The first calls have no cache.
    (0..20).for_each(|_| (resize_in_steps(&fixed), resize_in_steps(&hosted)).0);
    assert_eq!((fixed.check(), fixed.used_bytes()), (Ok(()), 0));
    assert_eq!((hosted.check(), hosted.stats().used_bytes), (Ok(()), 0));
}

fn resize_in_steps(heap: impl Allocator) {
    let layouts = [(0, 1), (10, 1), (100, 1024), (200, 2), (300, 2), (50, 2048), (0, 4096)];
    let layouts = layouts.map(|(size, align)| Layout::from_size_align(size, align).unwrap());
    let mut block = Allocator::allocate(&heap, layouts[0]).unwrap().cast::<u8>();
    for (&old, &new) in layouts.iter().zip(&layouts[1..]) {
        // SAFETY: the block is live and has the layout `old`.
        unsafe {
            block.write_bytes(3, old.size());
            let resize = if new.size() > old.size() { Allocator::grow_zeroed } else { Allocator::shrink };
            block = resize(&heap, block, old, new).unwrap().cast();
            assert!((0..new.size()).all(|at| block.add(at).read() == if at < old.size() { 3 } else { 0 }));
        }
        assert!(block.addr().get().is_multiple_of(new.align()));
    }
}

#[test]
fn a_struct_owns_its_arena_and_the_collections_in_it() {
    struct Index {
        words: Vec<u32, Arena<'static>>,
        places: hashbrown::HashMap<u32, u32, std::hash::RandomState, Arena<'static>>,
        arena: Arena<'static>,
    }
    let arena = Arena::new().unwrap();
    let places = hashbrown::HashMap::with_hasher_in(Default::default(), arena.clone());
    let mut index = Index { words: Vec::new_in(arena.clone()), places, arena };
    index.words.extend(0..50_000);
    let index = std::thread::spawn(move || (index.places.extend((0..5000).map(|it| (it, it))), index).1);
    let Index { words, places, mut arena } = index.join().unwrap();
    assert!(words[777] == places[&777] && arena.used_bytes() > 240_000 && arena.reset().is_err());
    drop((words, places));
    assert_eq!((arena.used_bytes(), arena.check(), arena.reset()), (0, Ok(()), Ok(())));
}

#[test]
fn a_recorder_is_an_allocator_of_each_version() {
    fn through_0_3(heap: impl allocator_api2_03::alloc::Allocator) {
        let block = heap.allocate(Layout::new::<u16>()).unwrap();
        // SAFETY: the block is live, and has this layout.
        unsafe { heap.deallocate(block.cast(), Layout::new::<u16>()) };
    }
    let kinds = std::sync::Mutex::new(String::new());
    let recorder: Recorder<StaticHeap, _> =
        Recorder::new(StaticHeap::new(), |line: &str| kinds.lock().unwrap().push_str(&line[..1]));
    Vec::<u8, _>::with_capacity_in(1, &recorder).reserve(100);
    through_0_3(&recorder);
    hashbrown::HashSet::with_hasher_in(std::hash::RandomState::new(), &recorder).insert(1);
    assert_eq!((&**kinds.lock().unwrap(), recorder.inner().used_bytes()), ("#arfafaf", 0));
    resize_in_steps(&recorder);
}
