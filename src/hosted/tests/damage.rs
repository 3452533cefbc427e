//! `check` names each kind of damage to a `SnugAlloc`'s metadata.

use crate::Fault;
use crate::hosted::common::size_class::Class;
use crate::hosted::pages::chunk::{Chunk, STATE};
use crate::hosted::{SnugAlloc, thread};
use crate::support::config::HARDENED;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

#[test]
fn check_names_each_damage() {
    let allocator = SnugAlloc::new();
    // SAFETY: the sizes are not zero. The blocks are never used.
    let allocate = |size: usize| unsafe { allocator.alloc(Layout::from_size_align(size, 8).unwrap()) }.addr();
    let (small, run) = ([100; 40].map(allocate)[0], allocate(300_000));
    // SAFETY: the block is live.
    let chunk = unsafe { Chunk::around(small) };
    let cell = |block: usize| chunk.cell(Chunk::page_of(block));
    let tag = |block: usize| chunk.start() + STATE + 4 * Chunk::page_of(block);
    let instance = allocator.instance().unwrap();
    let class = Class::of(100 + crate::support::hardened::CANARY_ROOM, 8).unwrap();
    let after_links = cell(small) + 32 + 2 * size_of::<usize>();
    let mut places = std::vec![
        ("bitmap", cell(small), Fault::Page),
        ("next link", cell(small) + 32, Fault::List),
        ("previous link", cell(small) + 32 + size_of::<usize>(), Fault::List),
        ("bitmap's place", after_links, Fault::Page),
        ("free count", after_links + 4, Fault::Page),
        ("slab's tag", tag(small), Fault::Page),
        ("run's tag", tag(run), Fault::Page),
        ("free page's tag", tag(run + (1 << 20)), Fault::Page),
        ("run's header", cell(run) - 4, Fault::Bounds),
        (
            "bin's count",
            ptr::from_ref(&instance.backend.bins.bin(0, class).free).expose_provenance(),
            Fault::Totals
        ),
    ];
    if !HARDENED {
        let slot = thread::with_local(|local| local.find(instance).unwrap().blocks(class).as_ptr());
        places.push(("cached block", slot.expose_provenance(), Fault::List));
    }
    for (name, address, fault) in places {
        // SAFETY: the word is the allocator's, and is mended before the allocator is used again.
        let flip = || unsafe { *ptr::with_exposed_provenance_mut::<u32>(address) ^= 0x4040_4010 };
        flip();
        let found = allocator.check().map_err(|damage| damage.fault);
        flip();
        assert_eq!((found, allocator.check()), (Err(fault), Ok(())), "{name}");
    }
}
