//! Which loaded object has the code at an address, and whether an address can be read. Nothing here takes a lock, so it
//! may run under any of the loader's or the unwinder's. It touches `runtime` and `system`.

#[cfg(has_sampler)]
mod exports;
mod headers;
mod maps;
mod object;

pub(crate) use maps::Scratch;
pub(crate) use object::Object;

use super::system::keeping_errno;
use super::{runtime, thread};
use core::ffi::{CStr, c_char, c_int};
use core::ptr::NonNull;

/// The front of the loader's `link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
}

/// `struct dl_find_object`, with its reserved words.
#[repr(C)]
struct Found {
    flags: u64,
    start: usize,
    end: usize,
    link_map: *const LinkMap,
    rest: [u64; 8],
}

/// # Safety
/// As for [`object_at`], and `finder` is `_dl_find_object`.
unsafe fn ask_loader(finder: NonNull<u8>, address: usize, scratch: &mut Scratch) -> Option<Object> {
    type Finder = unsafe extern "C" fn(usize, *mut Found) -> c_int;
    // SAFETY: the caller guarantees that `finder` is `_dl_find_object`. On success the record leads to the link map of
    // an object that stays loaded.
    unsafe {
        let mut found: Found = core::mem::zeroed();
        (core::mem::transmute::<NonNull<u8>, Finder>(finder)(address, &raw mut found) == 0).then_some(())?;
        let LinkMap { bias, name } = *found.link_map.as_ref()?;
        let object = Object::new(headers::find(found.start, found.end, scratch)?);
        Some(object.placed(bias, name.as_ref().map(|it| CStr::from_ptr(it))))
    }
}

/// The object that has `address`.
///
/// # Safety
/// If there is one, it stays loaded while the result is used, as does one that this thread is to return to.
pub(crate) unsafe fn object_at(address: usize, scratch: &mut Scratch) -> Option<Object> {
    let program = Object::program().filter(|program| program.code_at(address).is_some());
    // SAFETY: the caller guarantees that the object stays loaded, and the finder is `_dl_find_object`.
    program.or_else(|| unsafe {
        match runtime::object_finder() {
            Some(finder) => ask_loader(finder, address, scratch),
            None => ask_system(address, scratch),
        }
    })
}

/// Far slower than asking the loader, but the loader's calls other than `_dl_find_object` take its lock.
///
/// # Safety
/// As for [`object_at`].
unsafe fn ask_system(address: usize, scratch: &mut Scratch) -> Option<Object> {
    let maps::Place { front, offset, .. } = thread::unnoticed(|| maps::place_of(address, scratch))?;
    // SAFETY: the caller guarantees that the object stays loaded, and its file's front is mapped readable.
    Object::new(unsafe { headers::find(front?, front?, scratch) }?).with_offset_at(offset, address)
}

/// The path of the file of `object`, which has `address`. It is empty if it is not known.
pub(crate) fn path_of<'a>(object: &Object, address: usize, scratch: &'a mut Scratch) -> &'a [u8] {
    // The loader's name is relative to a folder that the program may have left.
    match object.name() {
        name if name.starts_with(b"/") => name,
        name => thread::unnoticed(|| maps::place_of(address, scratch)).map_or(name, |place| place.path),
    }
}

/// It is the program's even if that was started through the loader.
#[cfg(has_sampler)]
pub(crate) fn path_of_program(scratch: &mut Scratch) -> &[u8] {
    // SAFETY: the call has no conditions.
    let entry = unsafe { libc::getauxval(libc::AT_ENTRY) } as usize;
    Object::program().map_or(b"", |program| path_of(&program, entry, scratch))
}

/// Whether the word at `address` can be read. The system copies a set of signals before it sees that the request is
/// no valid one, and no sandbox forbids this call.
pub(crate) fn is_readable(address: usize) -> bool {
    const NO_REQUEST: c_int = -1;
    // SAFETY: the call changes nothing, and takes any address.
    let fails_to_read = || unsafe {
        libc::syscall(libc::SYS_rt_sigprocmask, NO_REQUEST, address, 0_usize, size_of::<u64>());
        *libc::__errno_location() != libc::EINVAL
    };
    address != 0 && !keeping_errno(fails_to_read)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::os::memory;

    #[test]
    fn the_system_finds_the_objects_that_the_loader_does() {
        let scratch = &mut [0; size_of::<Scratch>()];
        for address in [is_readable as *const () as usize, libc::getpid as *const () as usize] {
            // SAFETY: neither the program nor the C library is unloaded.
            let found = unsafe { [object_at(address, scratch), ask_system(address, scratch)] };
            let [usual, slow] =
                found.map(|it| it.map(|it| (it.bias(), it.code_at(address), it.build_id())).unwrap());
            assert!(usual == slow && usual.1.is_some(), "{usual:x?} and {slow:x?}");
            let path = std::str::from_utf8(path_of(&found[1].unwrap(), address, scratch)).unwrap();
            assert!(std::fs::read(path).unwrap().starts_with(b"\x7fELF"));
        }
        let nowhere = (&raw const scratch).addr();
        // SAFETY: there is no object.
        assert!(unsafe { object_at(nowhere, scratch).or(ask_system(nowhere, scratch)) }.is_none());
    }

    #[test]
    #[cfg_attr(emulated, ignore = "the emulator looks at the request first")]
    fn a_guard_page_is_not_readable() {
        let page = memory::map_metadata(1).unwrap();
        assert!(is_readable(page.start));
        // SAFETY: the page is ours.
        unsafe {
            libc::mprotect(core::ptr::with_exposed_provenance_mut(page.start), page.len(), libc::PROT_NONE)
        };
        assert_eq!([page.start, 0, 8, usize::MAX - 7].map(is_readable), [false; 4]);
    }
}
