//! What `export_malloc!` calls. `scripts/firmware` links the symbols themselves with C code.

use snugalloc::export::*;
use snugalloc::{StaticHeap, inspect::Recorder};
use std::cell::RefCell;
use std::ffi::c_int;
use std::ptr::null_mut;

#[test]
fn bad_requests_fail_and_lose_nothing() {
    let (heap, mut errno, mut place): (_, c_int, _) = (StaticHeap::<4096>::new(), 0, null_mut());
    let block = allocate_zeroed(&heap, 10, 10);
    // SAFETY: the block is live, and the other pointers are to locals.
    unsafe {
        for size in [5000, isize::MAX as usize, usize::MAX] {
            assert!(allocate(&heap, 1, size).is_null() && resize(&heap, block, size).is_null());
        }
        assert!(allocate_zeroed(&heap, usize::MAX / 2 + 2, 2).is_null());
        assert!([0, 3, 48, 1 << 30].iter().all(|&align| allocate(&heap, align, 8).is_null()));
        let outcomes =
            [(2, 8), (24, 8), (64, 5000)].map(|(align, size)| allocate_to(&heap, &mut place, align, size));
        assert_eq!((outcomes, place), ([22, 22, 12], null_mut()));
        assert_eq!((with_errno((&raw mut errno).cast(), block), errno), (block, 0));
        assert_eq!((with_errno((&raw mut errno).cast(), null_mut()), errno), (null_mut(), 12));
        assert!(with_errno(null_mut(), null_mut()).is_null() && usable_size(&heap, null_mut()) == 0);
        assert_eq!(*block.cast::<[u8; 100]>(), [0; 100]);
        [block, null_mut()].into_iter().for_each(|block| release(&heap, block));
    }
    assert_eq!((heap.check(), heap.used_bytes()), (Ok(()), 0));
    #[cfg(feature = "failures")]
    assert_eq!((heap.failures().count, heap.failures().largest), (12, usize::MAX));
}

#[test]
fn a_recorder_sees_the_calls() {
    let kinds = RefCell::new(String::new());
    let heap: Recorder<StaticHeap<4096>, _> =
        Recorder::new(StaticHeap::new(), |line: &str| kinds.borrow_mut().push_str(&line[..1]));
    // SAFETY: each block is live.
    unsafe {
        let (empty, wide) = (resize(&heap, null_mut(), 0), allocate(&heap, 256, 5));
        empty.cast::<u8>().write(7);
        let grown = resize(&heap, empty, 1000);
        assert_eq!((grown.addr() % MAX_ALIGN, wide.addr() % 256, *grown.cast::<u8>()), (0, 0, 7));
        assert!(usable_size(&heap, grown) >= 1000);
        [resize(&heap, grown, 0), wide].into_iter().for_each(|block| release(&heap, block));
    }
    assert_eq!((kinds.take(), heap.inner().used_bytes()), ("#aarrff".into(), 0));
}
