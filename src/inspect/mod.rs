//! Seeing a heap. None of this costs anything to a program that does not call it.
//!
//! | Question | Use | Needs |
//! |---|---|---|
//! | What is in the heap now? | `snapshot()` on any allocator, then a [`Snapshot`]'s picture, JSON or log | `std` |
//! | The same, from a device | `write_json` on any fixed heap | |
//! | What did the program ask for? | A [`Recorder`] around any allocator | |

mod fixed;
mod json;
mod recorder;

pub use recorder::{Recorder, TraceSink};

with_os! {
    mod files;
    mod hosted;
    mod listing;
    mod picture;
    mod snapshot;
    mod trace_file;

    #[doc(hidden)]
    pub use files::replace_file;
    pub use picture::Picture;
    pub use snapshot::{Snapshot, SnapshotError};
    pub use trace_file::TraceFile;
}
