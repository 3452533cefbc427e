//! Saving the profile that `SNUG_PROFILE` asks for, and telling of a failure.

use crate::fatal::say;
use crate::raw_profile::save_raw;
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use snugalloc::profile::Series;
use snugalloc::profile::pprof::Profile;
use std::io::{self, Write};
use std::path::Path;

/// Where a process saves its profile.
pub struct Destination {
    path: &'static Path,
    /// How many numbered copies stay.
    keep: Option<usize>,
    /// The file that standard error was at the start.
    errors: Option<(u64, u64)>,
}

/// Its device and its number there.
fn standard_error() -> Option<(u64, u64)> {
    // SAFETY: the record is plain numbers, and the call writes only to it.
    unsafe {
        let mut file: libc::stat = core::mem::zeroed();
        (libc::fstat(libc::STDERR_FILENO, &raw mut file) == 0).then_some((file.st_dev, file.st_ino))
    }
}

impl Destination {
    pub fn new(path: &'static Path, keep: Option<usize>) -> Self {
        Destination { path, keep, errors: standard_error() }
    }

    /// Says once that there is no profile, with no allocation. A daemon may have closed its standard error, and have one of
    /// its own files there by now.
    pub fn tell(&self, cause: Arguments<'_>) {
        // Relaxed: it publishes nothing.
        static HAS_TOLD: AtomicBool = AtomicBool::new(false);
        if standard_error() == self.errors && !HAS_TOLD.swap(true, Relaxed) {
            let mut line = io::Cursor::new([0; 1024]);
            _ = writeln!(
                line,
                "snugalloc: cannot write a profile for SNUG_PROFILE={}: {cause}",
                self.path.display()
            );
            say(&line.get_ref()[..line.position() as usize]);
        }
    }

    /// So that a wrong path is told at the start, and not at the end.
    pub fn check(&self) {
        let is_folder = self.path.as_os_str().as_encoded_bytes().ends_with(b"/");
        if let Some(Err(error)) =
            if is_folder { Some(self.path) } else { self.path.parent() }.map(Path::metadata)
        {
            self.tell(format_args!("its folder: {}", error.kind()));
        }
    }

    /// Saves the profile under a name of this process's own, which `series` keeps, unless nothing has been sampled. One that
    /// is not the last also gets a numbered copy.
    pub fn save(&self, series: &mut Option<Series>, is_last: bool) {
        let keep = &mut |profile: &Profile| {
            if profile.sample.is_empty() {
                return Ok(());
            }
            let program =
                profile.mapping.first().map_or("", |it| &profile.string_table[it.filename as usize]);
            let series = series.get_or_insert_with(|| {
                let path = if self.path.is_dir() { &self.path.join("heap.pb.gz") } else { self.path };
                Series::for_process(path, self.keep, program.as_ref(), std::process::id())
            });
            profile.save(series.path())?;
            if is_last { Ok(()) } else { series.add_copy() }
        };
        _ = save_raw(keep, &|error| self.tell(format_args!("{}", error.kind())));
    }
}
