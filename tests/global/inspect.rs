//! Snapshots in each of their forms, and traces.

use crate::GLOBAL;
use crate::common::{Bare, HARDENED, OVERHEAD, Rng, layout};
use serde_json::{Value, json};
use snugalloc::inspect::{Recorder, Snapshot, TraceFile, TraceSink};
use snugalloc::{Block, MmapHeap, SnugAlloc, StaticHeap};
use std::alloc::{GlobalAlloc, System};
use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

fn three_blocks() -> Snapshot {
    let blocks = [Block::new(0, 92, 8, false), Block::new(100, 192, 8, true), Block::new(300, 92, 8, false)];
    Snapshot::from_blocks(400, &blocks).unwrap()
}

fn parsed(snapshot: &Snapshot) -> Value {
    let mut text = Vec::new();
    snapshot.write_json(&mut text).unwrap();
    serde_json::from_slice(&text).unwrap()
}

fn empty_folder(name: &str) -> PathBuf {
    let folder = std::env::temp_dir().join(format!("snugalloc-{name}-{}", std::process::id()));
    _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder).unwrap();
    folder
}

#[test]
fn the_picture_of_a_known_heap() {
    let expected = "\
heap of 400 bytes
[##########....................##########]
(#) in use, (.) available, (+) some of
each, (_) overhead

offset size state
     0   92 used ###########
   100  192 free .........................
   300   92 used ###########

used 184 bytes in 2 blocks
free 192 bytes in 1 block, largest 192
overhead 24 bytes, fragmentation 0%
";
    assert_eq!(three_blocks().picture().width(42).to_string(), expected);
    let colored = three_blocks().picture().width(42).color(true).to_string();
    assert!(
        colored != expected
            && ["\x1b[33m", "\x1b[36m", "\x1b[0m"].iter().fold(colored, |text, code| text.replace(code, ""))
                == expected
    );
}

#[test]
fn a_million_blocks_are_summarised_at_any_width() {
    let blocks: Vec<_> =
        (0..1_000_000).map(|number| Block::new(number * 40, 4 + number % 32, 4, number % 3 == 0)).collect();
    let snapshot = Snapshot::from_blocks(40_000_000, &blocks).unwrap();
    for width in [30, 80, 200] {
        let picture = snapshot.picture().width(width).to_string();
        assert!(picture.lines().count() < 50 && picture.lines().all(|line| line.len() <= width), "{picture}");
        assert!(picture.contains("666666") && picture.contains("333334"));
    }
}

#[test]
fn both_writers_give_the_same_json() {
    let mut bare = Bare::new(&[1000, 3000]);
    let (heap, locked) = (bare.get(), MmapHeap::new(100_000).unwrap());
    (0..20).for_each(|size| _ = heap.allocate(layout(104 - OVERHEAD + size * 8, 8)).unwrap());
    (0..500).for_each(|_| _ = locked.c_malloc(100).unwrap());
    let (mut plain, mut shared) = (String::new(), String::new());
    heap.write_json(&mut plain).unwrap();
    locked.write_json(&mut shared).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&shared).unwrap(), parsed(&locked.snapshot().unwrap()));

    let json = parsed(&heap.snapshot().unwrap());
    assert_eq!(serde_json::from_str::<Value>(&plain).unwrap(), json);
    assert_eq!(
        (&json["version"], &json["heap_size"], &json["stats"]["used_blocks"]),
        (&json!(1), &json!(4000), &json!(20))
    );
    let first = heap.blocks().next().unwrap();
    assert_eq!(
        json["blocks"][0],
        json!({"offset": first.offset, "size": first.size, "is_free": false, "block_header_size": 4})
    );
}

#[test]
fn a_full_small_heap_is_written_at_one_instant_to_a_writer_that_uses_it() {
    struct Meddler<'heap>(&'heap StaticHeap, Vec<*mut u8>, String);
    impl std::fmt::Write for Meddler<'_> {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            // SAFETY: the block is live, or null.
            unsafe { self.0.c_free(self.1.pop().unwrap_or_default()) };
            self.2.write_str(text)
        }
    }
    let heap = StaticHeap::new();
    let blocks =
        std::iter::from_fn(|| heap.allocate(layout(1, 1)).ok()).map(|block| block.as_ptr()).collect();
    let (before, mut out) = (parsed(&heap.snapshot().unwrap()), Meddler(&heap, blocks, String::new()));
    heap.write_json(&mut out).unwrap();
    assert_eq!((serde_json::from_str::<Value>(&out.2).unwrap(), heap.used_bytes()), (before, 0));
}

#[test]
fn snapshots_add_up_while_other_threads_allocate() {
    let (fixed, stop) = (MmapHeap::new(1 << 20).unwrap(), AtomicBool::new(false));
    let busy = || {
        let (mut rng, mut live) = (Rng(1), vec![(Vec::new(), std::ptr::null_mut()); 300]);
        while !stop.load(Relaxed) {
            let new = (vec![1_u8; rng.size(200_000)], fixed.c_malloc(rng.size(500)).unwrap().as_ptr());
            // SAFETY: the block is live, or null.
            unsafe { fixed.c_free(std::mem::replace(&mut live[rng.below(300)], new).1) };
        }
    };
    // Blocks that stay, among those that come and go.
    let sizes = [24, 3000, 300_000, 5 << 20];
    let (kept, kept_fixed) =
        (sizes.map(|size| vec![0_u8; size]), [(); 4].map(|()| fixed.c_malloc(700).unwrap()));
    let in_global = kept.each_ref().map(|block| (block.as_ptr().addr(), block.len()));
    let in_fixed = kept_fixed.map(|block| (block.addr().get(), 700));
    let is_whole = |snapshot: &Snapshot, kept: [(usize, usize); 4], has_gaps: bool| {
        let blocks: Vec<_> = snapshot.blocks().collect();
        let is_shown =
            |(address, size)| blocks.iter().any(|it| it.address == address && it.size >= size && !it.is_free);
        let touch = |pair: &[Block]| {
            pair[0].offset + 4 + pair[0].size == pair[1].offset && !(pair[0].is_free && pair[1].is_free)
        };
        Snapshot::from_blocks(snapshot.stats().total_bytes, &blocks).is_ok()
            && kept.into_iter().all(is_shown)
            && (has_gaps || blocks.windows(2).all(touch))
    };
    thread::scope(|scope| {
        (0..2).for_each(|_| _ = scope.spawn(busy));
        // It goes on until the heap has been seen in fifty states.
        let (mut states, mut all_whole) = (HashSet::new(), true);
        while all_whole && states.len() < 50 {
            let snapshot = fixed.snapshot().unwrap();
            all_whole = is_whole(&GLOBAL.snapshot().unwrap(), in_global, true)
                && is_whole(&snapshot, in_fixed, false);
            states.insert(snapshot.stats());
        }
        stop.store(true, Relaxed);
        assert!(all_whole);
    });
}

#[test]
fn the_log_is_appended_and_a_save_is_whole_or_nothing() {
    let (folder, snapshot) = (empty_folder("files"), three_blocks());
    (0..2).for_each(|_| snapshot.append_log(folder.join("log")).unwrap());
    let log = "heap at 0x0, total size 400 bytes\n0x8         92 used\n0x6c        192 free\n0x134         92 used\n\
               free bytes 192, used bytes 184, header bytes 24\nfree blocks 1, used blocks 2\n\n";
    assert_eq!(fs::read_to_string(folder.join("log")).unwrap(), log.repeat(2));

    let path = folder.join("heap.json");
    snapshot.save(&path).unwrap();
    let mut fails = |file: &mut fs::File| {
        std::io::Write::write_all(file, b"half").and(Err(std::io::Error::other("full")))
    };
    assert!(snugalloc::inspect::replace_file(&path, &mut fails).is_err() && snapshot.save(&folder).is_err());
    assert_eq!(serde_json::from_slice::<Value>(&fs::read(&path).unwrap()).unwrap(), parsed(&snapshot));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    assert!(snapshot.write_json(&mut [0; 10][..]).is_err());
    fs::remove_dir_all(folder).unwrap();
}

#[test]
fn the_dump_says_what_each_stretch_is() {
    let heap = SnugAlloc::new();
    // SAFETY: each block is written before it is read, and freed at most once.
    let snapshot = unsafe {
        let sizes = [96; 800].into_iter().chain([3000, 150_000, 7 << 20]);
        let mut blocks: Vec<_> = sizes.map(|size| heap.alloc(layout(size, 8))).collect();
        // This leaves the end of its mapping to no block, whatever the size of a page.
        blocks[802] = heap.realloc(blocks[802], layout(7 << 20, 8), 5 << 20);
        blocks.iter().for_each(|block| block.write_bytes(0xab, 16));
        heap.dealloc(blocks[790], layout(96, 8));
        heap.dealloc(blocks[800], layout(3000, 8));
        heap.snapshot_with_bytes().unwrap()
    };
    let dump = snapshot.dump().to_string();
    // A hardened build has neither slabs nor caches.
    let of_this_build = if HARDENED {
        ["block of 108 bytes", "free, 108 bytes"]
    } else {
        ["block of 3004 bytes, cached", "###c###"]
    };
    for part in
        ["metadata", "block of 150012 bytes", "that no block has", "of its own"].iter().chain(&of_this_build)
    {
        assert!(dump.contains(part), "{part}: {dump}");
    }
    assert_eq!((dump.matches(&["ab"; 16].join(" ")).count(), snapshot.stats()), (801, heap.stats()));
    assert!(!heap.snapshot().unwrap().dump().to_string().contains("ab ab"));
    let (saved, mut end) = (parsed(&snapshot), 0);
    let pages = saved["pages"].as_array().unwrap();
    assert_eq!(pages.iter().any(|span| span["block_size"] == 96), !HARDENED);
    for span in pages {
        assert_eq!(span["offset"], end);
        end += span["size"].as_u64().unwrap();
    }
    assert_eq!(saved["heap_size"], end);
}

#[test]
fn a_trace_keeps_a_valid_order_under_threads() {
    let folder = empty_folder("trace");
    let sink = TraceFile::from(fs::File::create(folder.join("trace")).unwrap());
    let recorder = Recorder::<_, _>::new(StaticHeap::<8192>::new(), sink);
    // SAFETY: each block is live when it is used, with its latest layout.
    let work = || unsafe {
        for size in 1..500 {
            let block = recorder.realloc(recorder.alloc(layout(size, 4)), layout(size, 4), 600 - size);
            assert!(recorder.realloc(block, layout(600 - size, 4), 9000).is_null());
            recorder.dealloc(block, layout(600 - size, 4));
        }
    };
    thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
    let (trace, mut live) = (fs::read_to_string(folder.join("trace")).unwrap(), HashSet::new());
    assert!(trace.starts_with("# snugalloc trace 1\na 0x") && trace.lines().count() == 1 + 4 * 4 * 499);
    for line in trace.lines().skip(1) {
        assert!(match line.split(' ').collect::<Vec<_>>()[..] {
            ["a", slot, _, "4"] => live.insert(slot),
            ["r", slot, _] => live.contains(slot),
            ["r", slot, _, new] => live.remove(slot) && live.insert(new),
            ["f", slot] => live.remove(slot),
            _ => line == "# failed 9000 4",
        });
    }
    drop(recorder);
    fs::remove_dir_all(folder).unwrap();
}

#[test]
fn a_sink_may_allocate_through_its_own_recorder_or_fail() {
    static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());
    static RECORDER: Recorder<System> = Recorder::new(System, |line| {
        cycle(&RECORDER);
        LINES.lock().unwrap().push(line.into());
    });
    fn cycle(heap: &impl GlobalAlloc) {
        // SAFETY: the block is freed with its layout.
        unsafe { heap.dealloc(heap.alloc_zeroed(layout(8, 8)), layout(8, 8)) };
    }
    cycle(&RECORDER);
    assert_eq!(LINES.lock().unwrap().iter().map(|line| &line[..1]).collect::<String>(), "#af");

    let broken = Recorder::<_, _>::new(System, TraceFile::new("no such folder/trace"));
    cycle(&broken);
    assert!(broken.sink().error().is_some() && !broken.sink().is_listening());
}

#[test]
#[cfg(unix)]
fn a_trace_never_goes_to_a_file_that_took_its_descriptor() {
    use std::os::fd::AsRawFd;
    let folder = empty_folder("descriptor");
    let [trace, own] = ["trace", "own"].map(|name| fs::File::create(folder.join(name)).unwrap());
    let (descriptor, sink) = (trace.as_raw_fd(), TraceFile::from(trace));
    sink.write_line("f 1\n");
    // SAFETY: both descriptors are open, and the test closes the copy.
    unsafe {
        assert_eq!(libc::dup2(own.as_raw_fd(), descriptor), descriptor);
        sink.write_line("f 2\n");
        assert!(sink.error().is_some() && !sink.is_listening());
        drop(sink);
        assert_eq!(libc::close(descriptor), 0);
    }
    assert_eq!(["trace", "own"].map(|name| fs::read_to_string(folder.join(name)).unwrap()), ["f 1\n", ""]);
    fs::remove_dir_all(folder).unwrap();
}

#[test]
fn a_marked_recorder_numbers_its_lines() {
    let lines = Mutex::new(Vec::new());
    let recorder = Recorder::<_, _>::marked(System, |line: &str| lines.lock().unwrap().push(line.to_owned()));
    // SAFETY: the block is freed with its layout.
    unsafe { recorder.dealloc(recorder.alloc(layout(8, 8)), layout(8, 8)) };
    let lines = lines.into_inner().unwrap();
    assert!(
        lines[0] == "# snugalloc trace 1\n" && lines[1].contains(" 8 8 #1~") && lines[2].contains(" #2~")
    );
}

#[test]
#[cfg(all(target_os = "linux", not(emulated)))]
fn a_mapped_trace_is_whole_at_every_moment_and_has_one_writer() {
    let folder = empty_folder("mapped");
    let path: &str = folder.join("trace").display().to_string().leak();
    fs::write(path, "old".repeat(9000)).unwrap();
    let (sink, mut lines) = (TraceFile::mapped(path), String::new());
    for slot in 0..30_000 {
        let line = format!("f {slot}\n");
        sink.write_line(&line);
        lines += &line;
        assert!(slot % 7000 != 0 || fs::read_to_string(path).unwrap().trim_end() == lines.trim_end());
    }
    let second = TraceFile::mapped(path);
    second.write_line("f 0\n");
    assert_eq!(second.error().map(std::io::Error::kind), Some(std::io::ErrorKind::ResourceBusy));
    // SAFETY: the child takes no lock.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            sink.write_line("f 1\n");
            libc::_exit(sink.is_listening().into());
        }
        assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
    }
    assert!(sink.is_listening() && fs::read_to_string(path).unwrap().trim_end() == lines.trim_end());
    drop(sink);
    assert_eq!(fs::read_to_string(path).unwrap(), lines);
    fs::remove_dir_all(folder).unwrap();
}
