//! `SnugAlloc` as the global allocator, at the edges of a thread's and a process's life.

#[path = "../common/mod.rs"]
mod common;
mod fork;
mod guarded;
mod inspect;
mod plugin;
mod profile;
mod serving;

use common::process::alone;
use snugalloc::SnugAlloc;
use std::hint::black_box;
use std::thread;

#[global_allocator]
static GLOBAL: SnugAlloc = SnugAlloc::new();

fn allocate_a_little() {
    let blocks: Vec<_> = (0..100).map(|number| vec![number as u8; 1 + number * number * 30]).collect();
    assert!(black_box(blocks).iter().enumerate().all(|(number, block)| block[0] == number as u8));
}

#[test]
fn thread_local_destructors_allocate_and_no_cache_leaks() {
    struct Late(#[expect(dead_code, reason = "it is kept to be dropped")] Vec<u8>);
    impl Drop for Late {
        fn drop(&mut self) {
            allocate_a_little();
        }
    }
    thread_local!(static LATE: Late = Late(vec![0; 100]));

    alone(|| {
        let run = |threads: usize| {
            (0..threads).for_each(|_| thread::spawn(|| LATE.with(|_| allocate_a_little())).join().unwrap());
            GLOBAL.trim();
            GLOBAL.held_bytes()
        };
        assert!(run(5) + (128 << 10) >= run(100));
        GLOBAL.check().unwrap();
    });
}

#[test]
fn a_panic_hook_may_allocate_and_look_at_the_heap() {
    alone(|| {
        std::panic::set_hook(Box::new(|info| {
            assert!(format!("{info} {}", GLOBAL.stats()).contains("total"))
        }));
        assert!(thread::spawn(|| panic!("{:?}", vec![1; 1000])).join().is_err());
        drop(std::panic::take_hook());
    });
}

#[cfg(target_os = "linux")]
mod linux {
    use super::*;
    use std::ffi::c_void;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    static RAN_BEFORE_MAIN: AtomicBool = AtomicBool::new(false);

    #[used]
    #[unsafe(link_section = ".init_array")]
    static BEFORE_MAIN: extern "C" fn() = {
        extern "C" fn before_main() {
            allocate_a_little();
            RAN_BEFORE_MAIN.store(true, Relaxed);
        }
        before_main
    };

    #[test]
    fn before_main_at_exit_and_after_a_threads_cache_is_gone() {
        extern "C" fn at_exit() {
            thread::spawn(allocate_a_little).join().unwrap();
            allocate_a_little();
            eprintln!("allocated at exit");
        }
        extern "C" fn destructor(_: *mut c_void) {
            allocate_a_little();
        }
        // SAFETY: the callbacks are safe functions, and the key is made before it is used.
        let printed = alone(|| unsafe {
            let mut key = 0;
            assert!(RAN_BEFORE_MAIN.load(Relaxed) && libc::atexit(at_exit) == 0);
            assert_eq!(libc::pthread_key_create(&raw mut key, Some(destructor)), 0);
            let late = move || (allocate_a_little(), libc::pthread_setspecific(key, std::ptr::dangling())).1;
            assert_eq!(thread::spawn(late).join().unwrap(), 0);
            GLOBAL.check().unwrap();
        });
        assert!(printed.is_empty() || printed.contains("allocated at exit"));
    }
}
