//! Printing the report of a fault. Under `snug run`, that program prints it, with names and lines.

use crate::os::mapped_vec::MappedVec;
use crate::os::system::{self, is_privileged, with_variable};
use core::ffi::c_char;
use core::ptr::null;
use std::sync::OnceLock;

/// The path of `snug`, and a zero. It is a copy, because some programs write their title over the environment.
static NAMER: OnceLock<MappedVec<u8>> = OnceLock::new();

pub(crate) fn remember_namer() {
    let copy = |path: &[u8]| MappedVec::collect(path.iter().copied().chain([0])).ok();
    with_variable(c"SNUG_NAMER", copy).flatten().filter(|_| !is_privileged()).map(|path| NAMER.set(path));
}

/// Has `snug names` print the `report`, and tells whether it has. It gets no environment, and so not this library.
fn print_with_names(report: &mut MappedVec<u8>) -> Option<()> {
    let namer = NAMER.get()?.as_ptr().cast::<c_char>();
    report.push(0).ok()?;
    let arguments = [namer, c"names".as_ptr(), c"--report".as_ptr(), report.as_ptr().cast(), null()];
    let (mut child, mut status) = (0, -1);
    // SAFETY: the texts end in zero, and the lists in null. With no actions the call allocates nothing, and it runs no
    // handlers for `fork`.
    unsafe {
        let none = [null::<c_char>()];
        if libc::posix_spawn(
            &raw mut child,
            namer,
            null(),
            null(),
            arguments.as_ptr().cast(),
            none.as_ptr().cast(),
        ) == 0
        {
            libc::waitpid(child, &raw mut status, 0);
        }
    }
    (status == 0).then_some(())
}

/// Prints `report` on standard error.
pub(crate) fn tell(mut report: MappedVec<u8>) {
    let len = report.len();
    // No handler of the program's may reap the child.
    system::unnoticed(|| {
        if system::with_no_signals(|| print_with_names(&mut report)).is_none() {
            system::write_error(report.get(..len).unwrap_or_default());
        }
    });
}
