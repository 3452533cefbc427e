//! `fork`, at every moment at which it works on the system's malloc.
#![cfg(target_os = "linux")]

use crate::common::process::alone;
use crate::common::{HARDENED, layout};
use crate::{GLOBAL, allocate_a_little};
use snugalloc::inspect::{Recorder, TraceFile, TraceSink};
use snugalloc::{SnugAlloc, StaticHeap};
use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const FORKS: usize = if HARDENED { 20 } else { 200 };

fn cycle(heap: &impl GlobalAlloc, size: usize) {
    // SAFETY: the block is freed with its layout.
    unsafe {
        let block = heap.alloc(layout(size, 8));
        assert!(!block.is_null());
        heap.dealloc(block, layout(size, 8));
    }
}

/// Whether `work` holds in a child, which is ended if it hangs.
fn holds_in_child(work: impl FnOnce() -> bool) -> bool {
    // SAFETY: the child ends here.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            libc::_exit((!work()).into());
        }
        // An alarm would come too late for a child that hangs in a handler.
        let deadline = Instant::now() + Duration::from_secs(100);
        while libc::waitpid(child, &raw mut status, libc::WNOHANG) != child {
            if Instant::now() > deadline {
                libc::kill(child, libc::SIGKILL);
            }
            pause();
        }
        status == 0
    }
}

/// Forks again and again while a thread repeats each of `others`. `child` must hold in each child.
pub fn fork_among(others: &[&(dyn Fn() + Sync)], child: impl Fn() -> bool) {
    let (stop, rounds) = (&AtomicBool::new(false), &AtomicUsize::new(0));
    thread::scope(|scope| {
        for other in others {
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    other();
                    rounds.fetch_add(1, Relaxed);
                }
            });
        }
        while rounds.load(Relaxed) < 10 {
            thread::yield_now();
        }
        let all_hold = (0..FORKS).all(|_| holds_in_child(&child));
        stop.store(true, Relaxed);
        assert!(all_hold);
    });
}

fn allocates() -> bool {
    allocate_a_little();
    cycle(&GLOBAL, 5 << 20);
    true
}

fn pause() {
    thread::sleep(Duration::from_micros(50));
}

/// What the handlers that came before the allocator's do, while it holds its locks. musl has no way to be that early.
static EARLY_WORK: std::sync::OnceLock<fn()> = std::sync::OnceLock::new();

#[used]
#[unsafe(link_section = ".preinit_array")]
static BEFORE_ALL_CONSTRUCTORS: extern "C" fn() = {
    extern "C" fn handler() {
        EARLY_WORK.get().inspect(|work| work());
    }
    extern "C" fn register() {
        // SAFETY: the handlers are safe functions.
        unsafe { libc::pthread_atfork(Some(handler), Some(handler), Some(handler)) };
    }
    register
};

/// The lock of a library that takes it around `fork`, with handlers that its constructor registers.
static mut TABLE: libc::pthread_mutex_t = libc::PTHREAD_MUTEX_INITIALIZER;

extern "C" fn lock_table() {
    // SAFETY: the mutex is a static.
    unsafe { libc::pthread_mutex_lock(&raw mut TABLE) };
}

extern "C" fn unlock_table() {
    // SAFETY: the callers have locked it.
    unsafe { libc::pthread_mutex_unlock(&raw mut TABLE) };
}

#[used]
#[unsafe(link_section = ".init_array.00101")]
static FIRST_CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn register() {
        // SAFETY: the handlers are safe functions.
        unsafe { libc::pthread_atfork(Some(lock_table), Some(unlock_table), Some(unlock_table)) };
    }
    register
};

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn while_other_threads_allocate_and_earlier_handlers_do_too() {
    alone(|| {
        EARLY_WORK.set(allocate_a_little).unwrap();
        let (busy, checker) =
            (|| _ = allocates(), || (GLOBAL.check().unwrap(), thread::sleep(Duration::from_millis(1))).0);
        fork_among(&[&busy, &busy, &busy, &checker], || allocates() && GLOBAL.check().is_ok());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn while_a_library_allocates_under_the_lock_that_its_handlers_take() {
    let library = || {
        lock_table();
        cycle(&GLOBAL, 200_000);
        unlock_table();
        pause();
    };
    alone(|| fork_among(&[&library, &library], allocates));
}

#[test]
#[cfg_attr(
    any(emulated, target_env = "musl"),
    ignore = "needs a real glibc, whose list of streams can be locked"
)]
fn while_one_thread_allocates_inside_a_stream_and_another_flushes_them_all() {
    unsafe extern "C" {
        fn flockfile(stream: *mut libc::FILE);
        fn funlockfile(stream: *mut libc::FILE);
    }
    // SAFETY: the stream stays open, and each lock of it is undone.
    alone(|| unsafe {
        let stream = libc::tmpfile().expose_provenance();
        let read_after = |wait: &dyn Fn()| {
            flockfile(std::ptr::with_exposed_provenance_mut(stream));
            wait();
            (0..20).for_each(|_| cycle(&GLOBAL, 200_000));
            funlockfile(std::ptr::with_exposed_provenance_mut(stream));
            pause();
        };
        let flusher = || (libc::fflush(std::ptr::null_mut()), pause()).1;
        let child = || allocates() && libc::fclose(libc::tmpfile()) == 0;
        // First in the worst order: the stream is locked, then the list of streams, then comes the `fork`.
        let rest = |steps: u32| thread::sleep(steps * Duration::from_millis(100));
        thread::scope(|scope| {
            scope.spawn(|| read_after(&|| rest(3)));
            scope.spawn(|| (rest(1), flusher()));
            rest(2);
            assert!(holds_in_child(child));
        });
        fork_among(&[&|| read_after(&|| ()), &flusher], child);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn from_a_signal_handler_in_a_program_with_one_thread() {
    static FORKED: AtomicUsize = AtomicUsize::new(0);
    static IS_CHILD: AtomicBool = AtomicBool::new(false);
    static RECORDER: Recorder<SnugAlloc> = Recorder::new(SnugAlloc::new(), |_| ());
    fn set_timer() {
        // SAFETY: a timer's value is plain numbers.
        unsafe {
            let mut timer: libc::itimerval = std::mem::zeroed();
            timer.it_value.tv_usec = 200;
            libc::setitimer(libc::ITIMER_VIRTUAL, &raw const timer, std::ptr::null_mut());
        }
    }
    /// The child goes on with whatever was interrupted.
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: these calls are safe in a signal handler.
        unsafe {
            let (child, mut status) = (libc::fork(), -1);
            if child == 0 {
                libc::alarm(20);
                return IS_CHILD.store(true, Relaxed);
            }
            if libc::waitpid(child, &raw mut status, 0) != child || status != 0 {
                libc::_exit(1);
            }
        }
        FORKED.fetch_add(1, Relaxed);
        set_timer();
    }
    let program = || {
        // SAFETY: the handler is a safe function.
        unsafe { libc::signal(libc::SIGVTALRM, handler as extern "C" fn(_) as libc::sighandler_t) };
        set_timer();
        while FORKED.load(Relaxed) < FORKS && !IS_CHILD.load(Relaxed) {
            [200_000, 300_000, 5 << 20].into_iter().for_each(|size| cycle(&GLOBAL, size));
            cycle(&RECORDER, 200_000);
            if FORKED.load(Relaxed).is_multiple_of(4) {
                black_box(GLOBAL.stats());
                cycle(&SnugAlloc::new(), 8);
            }
        }
        allocates() && GLOBAL.check().is_ok() && RECORDER.inner().check().is_ok()
    };
    // A child has one thread.
    alone(|| assert!(holds_in_child(program)));
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn from_a_signal_handler_while_a_mapped_trace_grows() {
    const LINES: usize = 30_000;
    static IS_CHILD: AtomicBool = AtomicBool::new(false);
    /// The child goes on only after its parent has written more.
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: these calls are safe in a signal handler.
        unsafe {
            if libc::fork() == 0 {
                IS_CHILD.store(true, Relaxed);
                libc::usleep(30_000);
            }
        }
    }
    let program = || {
        let path = std::env::temp_dir().join(format!("snugalloc-handler-{}", std::process::id()));
        let (sink, line) = (TraceFile::mapped(path.display().to_string().leak()), "f 1 ".repeat(250) + "\n");
        sink.write_line(&line);
        // SAFETY: the handler is a safe function, a timer's value is plain numbers, and the rest has no conditions.
        unsafe {
            let mut timer: libc::itimerval = std::mem::zeroed();
            (timer.it_value.tv_usec, timer.it_interval.tv_usec) = (4000, 4000);
            libc::signal(libc::SIGPROF, handler as extern "C" fn(_) as libc::sighandler_t);
            libc::setitimer(libc::ITIMER_PROF, &raw const timer, std::ptr::null_mut());
            (1..LINES).take_while(|_| !IS_CHILD.load(Relaxed)).for_each(|_| sink.write_line(&line));
            libc::signal(libc::SIGPROF, libc::SIG_IGN);
            if IS_CHILD.load(Relaxed) {
                libc::_exit(0);
            }
            while libc::wait(std::ptr::null_mut()) > 0 {}
        }
        drop(sink);
        let is_whole = std::fs::read(&path).is_ok_and(|bytes| bytes == line.repeat(LINES).as_bytes());
        std::fs::remove_file(path).is_ok() && is_whole
    };
    alone(|| assert!(holds_in_child(program)));
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn while_allocators_are_first_used_and_dropped_and_threads_end() {
    alone(|| {
        let shared = SnugAlloc::new();
        let fill = |heap: &SnugAlloc| (0..40).for_each(|size| cycle(heap, 8 + size * 100));
        let maker = || fill(&SnugAlloc::new());
        let spawner = || thread::scope(|scope| scope.spawn(|| fill(&shared)).join().unwrap());
        fork_among(&[&maker, &spawner], || {
            maker();
            // SAFETY: the child never uses the original again. The drop must not wait for a thread that was ending.
            drop(unsafe { std::ptr::read(&raw const shared) });
            true
        });
    });
}

#[test]
#[cfg(target_env = "gnu")]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn a_new_thread_in_the_place_of_one_that_was_left_behind_has_a_cache_of_its_own() {
    thread_local!(static PLACE: u8 = const { 0 });
    alone(|| {
        let (heap, (parked, place), (wake, sleep)) =
            (&SnugAlloc::new(), std::sync::mpsc::channel(), std::sync::mpsc::channel::<()>());
        let fill = || {
            (0..40).for_each(|size| cycle(heap, 8 + size * 100));
            PLACE.with(|place| std::ptr::from_ref(place).addr())
        };
        thread::scope(|scope| {
            scope.spawn(move || (parked.send(fill()), sleep.recv()));
            let place = place.recv().unwrap();
            // glibc gives the child's first new thread the stack and the storage of the one that is gone.
            let is_sound = holds_in_child(|| {
                let is_in_its_place = thread::scope(|scope| scope.spawn(fill).join().unwrap()) == place;
                heap.trim();
                is_in_its_place && heap.check().is_ok() && heap.held_bytes() == 0
            });
            drop(wake);
            assert!(is_sound);
        });
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn through_a_recorder_whatever_its_sink_waits_for() {
    static LINES: Mutex<usize> = Mutex::new(0);
    fn count(_: &str) {
        *LINES.lock().unwrap() += 1;
    }
    fn count_in_the_library(line: &str) {
        lock_table();
        count(line);
        unlock_table();
    }
    fn count_and_allocate(line: &str) {
        (0..20).for_each(|_| cycle(&FIXED, 40));
        count(line);
    }
    static FIXED: Recorder<StaticHeap> = Recorder::new(StaticHeap::new(), count_and_allocate);
    static HOSTED: Recorder<SnugAlloc> = Recorder::new(SnugAlloc::new(), count_in_the_library);
    fn use_both() {
        cycle(&FIXED, 100);
        cycle(&HOSTED, 200_000);
    }
    alone(|| {
        EARLY_WORK.set(|| cycle(&FIXED, 8)).unwrap();
        use_both();
        let reader = || _ = black_box(*LINES.lock().unwrap());
        fork_among(&[&|| cycle(&FIXED, 100), &use_both, &reader], || {
            (use_both(), FIXED.inner().check().is_ok()).1
        });
        let before = *LINES.lock().unwrap();
        use_both();
        assert_eq!(*LINES.lock().unwrap(), before + 4, "the parent goes on recording");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator's own locks do not survive a fork")]
fn the_child_of_a_program_with_one_thread_goes_on_recording() {
    static LINES: AtomicUsize = AtomicUsize::new(0);
    static RECORDER: Recorder<SnugAlloc> =
        Recorder::new(SnugAlloc::new(), |_| _ = LINES.fetch_add(1, Relaxed));
    extern "C" fn before_there_are_threads() {
        // SAFETY: the name ends in zero.
        if !unsafe { libc::getenv(c"SNUG_TEST_ONE_THREAD".as_ptr()) }.is_null() {
            cycle(&RECORDER, 8);
            let records = holds_in_child(|| (cycle(&RECORDER, 8), LINES.load(Relaxed) == 5).1);
            std::process::exit(if records { 7 } else { 1 });
        }
    }
    #[used]
    #[unsafe(link_section = ".init_array")]
    static CONSTRUCTOR: extern "C" fn() = before_there_are_threads;
    let mut again = std::process::Command::new(std::env::current_exe().unwrap());
    assert_eq!(again.arg("--list").env("SNUG_TEST_ONE_THREAD", "1").output().unwrap().status.code(), Some(7));
}
