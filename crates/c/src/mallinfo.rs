//! glibc's calls that tell of its heap or tune it. The chunks are its arena, and large blocks its mappings.

use crate::errno::set_errno;
use crate::process::ALLOCATOR;
use core::ffi::c_int;
use core::fmt;
use snugalloc::Corruption;
use std::io::{Cursor, Write};

weak_functions!("mall[io]*":
    "mallinfo" => own mallinfo,
    "mallinfo2" => own mallinfo2,
    "mallopt" => own mallopt,
    "malloc_stats" => own malloc_stats,
    "malloc_info" => own malloc_info,
);

extern "C" fn mallinfo2() -> libc::mallinfo2 {
    figures_and_damage().0
}

fn figures_and_damage() -> (libc::mallinfo2, Option<Corruption>) {
    let usage = ALLOCATOR.usage();
    let arena = usage.used_pages + usage.idle_pages - usage.mapped_bytes;
    let used = usage.stats.used_bytes.saturating_sub(usage.mapped_bytes);
    let figures = libc::mallinfo2 {
        arena,
        ordblks: usage.stats.free_blocks,
        smblks: 0,
        hblks: usage.mapped_blocks,
        hblkhd: usage.mapped_bytes,
        usmblks: 0,
        fsmblks: 0,
        uordblks: used,
        fordblks: arena - used,
        keepcost: usage.idle_pages,
    };
    (figures, usage.stats.damage())
}

/// A figure that does not fit is the largest that does.
pub extern "C" fn mallinfo() -> libc::mallinfo {
    let (wide, narrow) = (mallinfo2(), |figure: usize| c_int::try_from(figure).unwrap_or(c_int::MAX));
    libc::mallinfo {
        arena: narrow(wide.arena),
        ordblks: narrow(wide.ordblks),
        smblks: 0,
        hblks: narrow(wide.hblks),
        hblkhd: narrow(wide.hblkhd),
        usmblks: 0,
        fsmblks: 0,
        uordblks: narrow(wide.uordblks),
        fordblks: narrow(wide.fordblks),
        keepcost: narrow(wide.keepcost),
    }
}

/// The parameters that have glibc keep memory do so here, and no other has a meaning. A freed mapping that stays serves blocks of
/// any size.
pub extern "C" fn mallopt(parameter: c_int, value: c_int) -> c_int {
    let bytes = value.try_into().unwrap_or(usize::MAX);
    c_int::from(match parameter {
        libc::M_TRIM_THRESHOLD => ALLOCATOR.keep_idle(bytes),
        libc::M_MMAP_THRESHOLD => ALLOCATOR.keep_mappings(bytes),
        libc::M_MMAP_MAX if value == 0 => ALLOCATOR.keep_mappings(usize::MAX),
        _ => true,
    })
}

/// Writes `text` without allocating, and tells whether it could.
///
/// # Safety
/// `stream` is open.
unsafe fn print(stream: *mut libc::FILE, text: fmt::Arguments<'_>) -> bool {
    let mut room = Cursor::new([0_u8; 2048]);
    _ = room.write_fmt(text);
    let len = room.position() as usize;
    // SAFETY: the caller guarantees that `stream` is open, and `room` holds `len` bytes of text.
    unsafe { libc::fwrite(room.get_ref().as_ptr().cast(), 1, len, stream) == len }
}

extern "C" fn malloc_stats() {
    unsafe extern "C" {
        static mut stderr: *mut libc::FILE;
    }
    let (libc::mallinfo2 { arena, uordblks, hblks, hblkhd, .. }, damage) = figures_and_damage();
    let (all, all_used) = (arena + hblkhd, uordblks + hblkhd);
    let text = format_args!(
        "Arena 0:\nsystem bytes     = {arena:10}\nin use bytes     = {uordblks:10}\n\
         Total (incl. mmap):\nsystem bytes     = {all:10}\nin use bytes     = {all_used:10}\n\
         mmap regions     = {hblks:10}\nmmap bytes       = {hblkhd:10}\n"
    );
    // SAFETY: standard error is a stream, even when its descriptor is closed.
    unsafe {
        damage.inspect(|damage| _ = print(stderr, format_args!("DAMAGED   {damage}\n")));
        print(stderr, text);
    }
}

/// # Safety
/// `stream` is open.
unsafe extern "C" fn malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int {
    if options != 0 {
        set_errno(libc::EINVAL);
        return -1;
    }
    let (libc::mallinfo2 { arena, ordblks, fordblks, hblks, hblkhd, .. }, damage) = figures_and_damage();
    let free = format_args!(
        "<total type=\"fast\" count=\"0\" size=\"0\"/>\n<total type=\"rest\" count=\"{ordblks}\" size=\"{fordblks}\"/>\n"
    );
    let system = format_args!("<system type=\"current\" size=\"{arena}\"/>\n");
    let text = format_args!(
        "<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n</sizes>\n{free}{system}</heap>\n\
         {free}<total type=\"mmap\" count=\"{hblks}\" size=\"{hblkhd}\"/>\n{system}</malloc>\n"
    );
    // SAFETY: the caller guarantees that the stream is open.
    let is_written = unsafe {
        damage.is_none_or(|damage| print(stream, format_args!("<!-- DAMAGED {damage} -->\n")))
            && print(stream, text)
    };
    if is_written { 0 } else { -1 }
}
