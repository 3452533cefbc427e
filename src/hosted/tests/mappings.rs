//! Large blocks that are known by their addresses alone, as C's are.

use crate::SnugAlloc;
use crate::hosted::chunks::chunk::MIN_PAGE;
use crate::hosted::thread::with_local;
use crate::os::test_seam;

const SIZE: usize = 5 << 20;

#[test]
#[cfg_attr(any(target_pointer_width = "32", feature = "hardened"), ignore = "no kept mapping is staggered")]
fn what_a_kept_mapping_held_is_not_taken_for_the_next_blocks_class() {
    test_seam::stop_clock(0);
    let allocator = SnugAlloc::new();
    // SAFETY: it is this thread's `Local`. Each block is used within its size, and freed once.
    with_local(|local| unsafe {
        let allocate = |align: usize| allocator.allocate_on(local, SIZE, align);
        let others = [allocate(8), allocate(8)];
        allocator.free_on(local, allocate(8), 0);
        // Every byte is tried, so that the lead holds every label in turn, as a tag and as a header.
        for byte in 0..=u8::MAX {
            let unstaggered = allocate(MIN_PAGE);
            unstaggered.write_bytes(byte, 300 << 10);
            allocator.free_on(local, unstaggered, 0);
            let staggered = allocate(8);
            assert!((1..300 << 10).contains(&staggered.addr().wrapping_sub(unstaggered.addr())));
            assert!(allocator.usable_size_on(local, staggered) >= SIZE, "after {byte:#x}");
            allocator.free_on(local, staggered, 0);
        }
        others.into_iter().for_each(|block| allocator.free_on(local, block, 0));
    });
    assert_eq!((allocator.check(), allocator.stats().used_blocks), (Ok(()), 0));
}
