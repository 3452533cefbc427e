//! The programs on a recorder, which writes the file `trace`.

use snugalloc::SnugAlloc;
use snugalloc::inspect::{Recorder, TraceFile};

#[global_allocator]
static ALLOCATOR: Recorder<SnugAlloc, TraceFile> =
    Recorder::new(SnugAlloc::new(), TraceFile::mapped("trace"));

fn main() {
    compare::programs::run_named();
    assert!(ALLOCATOR.sink().error().is_none());
}
