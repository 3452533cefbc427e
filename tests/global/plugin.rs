//! A library with an allocator of its own, which is unloaded, or is still in use when the process exits.
#![cfg(any(target_os = "linux", windows))]

use crate::common::process::{alone, case, end_after, spawn};
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::mpsc;
use std::thread;

#[cfg(windows)]
unsafe extern "system" {
    fn LoadLibraryA(path: *const c_char) -> *mut c_void;
    fn GetModuleHandleA(path: *const c_char) -> *mut c_void;
    fn GetProcAddress(library: *mut c_void, name: *const c_char) -> *mut c_void;
    fn FreeLibrary(library: *mut c_void) -> i32;
}

struct Plugin(*mut c_void);

impl Plugin {
    fn path() -> CString {
        let name = if cfg!(windows) { "plugin.dll" } else { "libplugin.so" };
        let path = std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples").join(name);
        assert!(path.exists(), "build it with `cargo build --example plugin`");
        CString::new(path.into_os_string().into_encoded_bytes()).unwrap()
    }

    fn load() -> Self {
        let path = Self::path();
        // SAFETY: the path ends in zero, and the library's constructors are sound.
        let library = unsafe {
            cfg_select! {
                windows => { LoadLibraryA(path.as_ptr()) }
                _ => { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) }
            }
        };
        assert!(!library.is_null());
        Plugin(library)
    }

    /// The function may be called until the library is unloaded.
    fn function(&self, name: &CStr) -> extern "C" fn() -> usize {
        let name: *const c_char = name.as_ptr();
        // SAFETY: each function of the library has this type.
        unsafe {
            let address = cfg_select! {
                windows => { GetProcAddress(self.0, name) }
                _ => { libc::dlsym(self.0, name) }
            };
            std::mem::transmute::<*mut c_void, Option<extern "C" fn() -> usize>>(address).unwrap()
        }
    }

    fn unload(self) {
        let path = Self::path();
        // SAFETY: none of its functions is running.
        let left = unsafe {
            cfg_select! {
                windows => { (FreeLibrary(self.0), GetModuleHandleA(path.as_ptr())).1 }
                _ => { (libc::dlclose(self.0), libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD)).1 }
            }
        };
        assert!(left.is_null());
    }
}

/// The bytes of address space that the process has.
fn address_space() -> usize {
    #[cfg(windows)]
    {
        unsafe extern "system" {
            fn VirtualQuery(address: usize, region: *mut [usize; 6], len: usize) -> usize;
        }
        const FREE: u32 = 0x10000;
        let (mut region, mut address, mut total) = ([0; 6], 0, 0);
        // SAFETY: the call fills a record of six words, with the length and the state in the fourth and the fifth.
        while unsafe { VirtualQuery(address, &raw mut region, size_of_val(&region)) } != 0 {
            total += if region[4] as u32 == FREE { 0 } else { region[3] };
            address += region[3];
        }
        total
    }
    #[cfg(not(windows))]
    crate::common::process::status("VmSize:")
}

#[test]
#[cfg_attr(any(feature = "defmt", target_env = "musl"), ignore = "the library cannot be built")]
fn a_thread_outlives_a_library_that_it_used() {
    alone(|| {
        let plugin = Plugin::load();
        let (work, (done, wait), (end, ended)) =
            (plugin.function(c"work"), mpsc::channel(), mpsc::channel::<()>());
        let user = thread::spawn(move || (done.send(work()), ended.recv()));
        assert_eq!(wait.recv(), Ok(1000));
        plugin.unload();
        drop(end);
        assert!(user.join().unwrap().0.is_ok());
    });
}

#[test]
#[cfg_attr(any(feature = "defmt", target_env = "musl"), ignore = "the library cannot be built")]
#[cfg_attr(all(emulated, not(feature = "defmt")), ignore = "an emulator keeps its memory figures to itself")]
fn an_unloaded_library_leaves_only_its_live_blocks() {
    alone(|| {
        let ((give, take), (done, wait)) = (mpsc::channel::<extern "C" fn() -> usize>(), mpsc::channel());
        thread::spawn(move || take.iter().try_for_each(|work| done.send(work())));
        let visit = |last: &CStr| {
            let plugin = Plugin::load();
            give.send(plugin.function(c"work")).unwrap();
            let result = (plugin.function(last)(), wait.recv().unwrap()).0;
            plugin.unload();
            result
        };
        (0..30).for_each(|_| _ = visit(c"work"));
        let before = address_space();
        (0..100).for_each(|_| _ = visit(c"work"));
        assert!(address_space() <= before, "{} bytes more", address_space() - before);
        // SAFETY: the block was never freed.
        assert_eq!(unsafe { *std::ptr::with_exposed_provenance::<u8>(visit(c"leak")) }, 7);
    });
}

#[test]
#[cfg_attr(any(feature = "defmt", target_env = "musl"), ignore = "the library cannot be built")]
fn the_process_exits_while_threads_allocate_in_a_library() {
    if case().is_some() {
        end_after(60);
        let (work, (done, wait)) = (Plugin::load().function(c"work"), mpsc::channel());
        for done in [done.clone(), done] {
            thread::spawn(move || while done.send(work()).is_ok() {});
        }
        assert_eq!(wait.iter().take(4).chain([work()]).sum::<usize>(), 5000);
        std::process::exit(7);
    }
    for _ in 0..if cfg!(emulated) { 3 } else { 20 } {
        assert_eq!(spawn("exit").status.code(), Some(7));
    }
}

#[test]
#[cfg_attr(any(feature = "defmt", target_env = "musl"), ignore = "the library cannot be built")]
fn a_library_may_be_lent_the_programs_allocator() {
    alone(|| {
        type Borrow = extern "C" fn(&snugalloc::SnugAlloc) -> bool;
        // SAFETY: that is the function's type, and the library is built with the same crate.
        let borrow = unsafe {
            std::mem::transmute::<extern "C" fn() -> usize, Borrow>(Plugin::load().function(c"borrow"))
        };
        let lend = move || {
            // The thread gets a cache through the program's copy of the code too.
            drop(std::hint::black_box((0..100).map(Box::new).collect::<Vec<_>>()));
            (borrow(&crate::GLOBAL), crate::GLOBAL.check())
        };
        // The second thread may come in the first one's place, and so find its cache.
        (0..2).for_each(|_| assert_eq!(thread::spawn(lend).join().unwrap(), (true, Ok(()))));
        crate::GLOBAL.check().unwrap();
    });
}
