//! A slab is split while other threads free its blocks, or take more.

use super::{SMALL, User, backend, model, slab_blocks, spawn};
use crate::hosted::SnugAlloc;
use crate::hosted::common::size_class::Class;
use crate::hosted::small::surplus::Need;

fn split_all(allocator: &SnugAlloc) {
    backend(allocator).bins.split_all(Need::Any, backend(allocator).source());
}

#[test]
fn beside_a_free() {
    model(|allocator| {
        let (user, [freed, kept]) = (User::new(allocator), slab_blocks(allocator));
        let splitter = spawn(|| split_all(allocator));
        user.free(freed);
        splitter.join().unwrap();
        assert_eq!(backend(allocator).bins.bin(0, Class::of(SMALL, 8).unwrap()).ring.lock().slabs, 0);
        allocator.check().unwrap();
        user.free(kept);
    });
}

#[test]
fn beside_the_frees_of_its_last_two_blocks() {
    model(|allocator| {
        let (user, [first, second]) = (User::new(allocator), slab_blocks(allocator));
        let other = spawn(move || {
            split_all(allocator);
            User::new(allocator).free(second);
        });
        user.free(first);
        other.join().unwrap();
    });
}

#[test]
fn beside_a_cache_that_is_refilled_and_emptied() {
    model(|allocator| {
        let ([kept], user) = (slab_blocks(allocator), User::with_cache(allocator));
        let splitter = spawn(|| split_all(allocator));
        user.free(user.allocate(SMALL));
        drop(user);
        splitter.join().unwrap();
        allocator.check().unwrap();
        User::new(allocator).free(kept);
    });
}
