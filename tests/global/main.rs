//! `SnugAlloc` as the global allocator, at the edges of a thread's and a process's life.

#[path = "../common/mod.rs"]
mod common;
mod inspect;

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
    use std::ffi::{CString, c_void};
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::sync::mpsc;

    static RAN_BEFORE_MAIN: AtomicBool = AtomicBool::new(false);

    extern "C" fn allocating_handler() {
        allocate_a_little();
    }

    /// The fork handlers come before the allocator's own, so they run while it holds its locks.
    #[used]
    #[unsafe(link_section = ".init_array")]
    static BEFORE_MAIN: extern "C" fn() = {
        extern "C" fn before_main() {
            let handler = Some(allocating_handler as unsafe extern "C" fn());
            // SAFETY: the handlers are safe functions.
            unsafe { libc::pthread_atfork(handler, handler, handler) };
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

    #[test]
    fn fork_while_other_threads_allocate() {
        if common::process::is_emulated() {
            return; // The emulator's own locks do not survive it.
        }
        alone(|| {
            let stop = AtomicBool::new(false);
            let busy = || {
                while !stop.load(Relaxed) {
                    allocate_a_little();
                    drop(black_box(Vec::<u8>::with_capacity(5 << 20)));
                }
            };
            // SAFETY: the child only allocates and exits, and the alarm ends it if it hangs.
            let fork = |_| unsafe {
                let (child, mut status) = (libc::fork(), -1);
                if child == 0 {
                    libc::alarm(20);
                    allocate_a_little();
                    drop(black_box(Vec::<u8>::with_capacity(5 << 20)));
                    libc::_exit(GLOBAL.check().is_err().into());
                }
                libc::waitpid(child, &raw mut status, 0);
                status
            };
            thread::scope(|scope| {
                (0..3).for_each(|_| _ = scope.spawn(busy));
                scope.spawn(|| {
                    while !stop.load(Relaxed) {
                        GLOBAL.check().unwrap();
                        thread::sleep(std::time::Duration::from_millis(1));
                    }
                });
                let failure =
                    (0..if common::HARDENED { 10 } else { 100 }).map(fork).find(|&status| status != 0);
                stop.store(true, Relaxed);
                assert_eq!(failure, None);
            });
        });
    }

    #[test]
    #[cfg_attr(feature = "defmt", ignore = "the library is empty with this feature")]
    fn a_thread_outlives_a_library_that_it_used() {
        let path = std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples/libplugin.so");
        assert!(path.exists(), "build it with `cargo build --example plugin`");
        let path = CString::new(path.into_os_string().into_encoded_bytes()).unwrap();
        // SAFETY: the library has this function, and is closed only after it has returned.
        alone(|| unsafe {
            let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
            let work: extern "C" fn() -> usize = std::mem::transmute(libc::dlsym(library, c"work".as_ptr()));
            let ((done, wait), (end, ended)) = (mpsc::channel(), mpsc::channel::<()>());
            let user = thread::spawn(move || (done.send(work()), ended.recv()));
            assert_eq!(wait.recv(), Ok(1000));
            libc::dlclose(library);
            assert!(libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD).is_null());
            drop(end);
            assert!(user.join().unwrap().0.is_ok());
        });
    }
}
