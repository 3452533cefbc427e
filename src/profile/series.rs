//! The names of the files that one path stands for: those of other processes, and numbered copies.

use crate::inspect::replace_file;
use std::ffi::{OsStr, OsString};
use std::format;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::string::String;

/// With the `part` `.0001`, `heap.pb.gz` becomes `heap.0001.pb.gz`. It also gives the length of what follows the part.
fn with_part(path: &Path, part: &str) -> (OsString, usize) {
    let suffixes = if path.extension().is_some_and(|last| last == "gz") { 2 } else { 1 };
    let mut name = (0..suffixes).fold(path.to_path_buf(), |stem, _| stem.with_extension("")).into_os_string();
    let rest = &path.as_os_str().as_bytes()[name.len()..];
    name.extend([part.as_ref(), OsStr::from_bytes(rest)]);
    (name, rest.len())
}

/// A file that is always the latest, and numbered copies of it.
#[derive(Clone, Debug)]
pub struct Series {
    path: PathBuf,
    /// The bytes at the end of the path that a number comes before.
    suffix_len: usize,
    /// How many copies stay, and how many there have been.
    keep: Option<usize>,
    count: usize,
}

impl Series {
    /// With `keep`, only the last so many copies stay.
    #[must_use]
    pub fn new(path: &Path, keep: Option<usize>) -> Self {
        Series { path: path.into(), suffix_len: with_part(path, "").1, keep, count: 0 }
    }

    /// That of one `process` among several, which runs `program`: `heap.pb.gz` becomes `heap.nginx-1234.pb.gz`. Ids are used
    /// again, as after the restart of a container, so the name is one that no file has.
    #[must_use]
    pub fn for_process(path: &Path, keep: Option<usize>, program: &Path, process: u32) -> Self {
        /// A name has at most 255 bytes in all.
        const LETTERS: usize = 32;
        let plain =
            |&byte: &u8| if byte.is_ascii_alphanumeric() || byte == b'-' { char::from(byte) } else { '_' };
        let name: String =
            program.file_name().unwrap_or_default().as_bytes().iter().take(LETTERS).map(plain).collect();
        let (mut own, suffix_len) = with_part(path, &format!(".{name}-{process}"));
        for attempt in 2_u64.. {
            if fs::symlink_metadata(&own).is_err() {
                break;
            }
            own = with_part(path, &format!(".{name}-{process}-{attempt}")).0;
        }
        Series { path: own.into(), suffix_len, keep, count: 0 }
    }

    /// That of the latest.
    #[must_use]
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn numbered(&self, number: usize) -> PathBuf {
        let bytes = self.path.as_os_str().as_bytes();
        let (stem, suffixes) = bytes.split_at(bytes.len() - self.suffix_len);
        OsStr::from_bytes(&[stem, format!(".{number:04}").as_bytes(), suffixes].concat()).into()
    }

    /// Copies the latest to the next number, if it is a file, and removes the copy that is then one too many.
    ///
    /// # Errors
    /// The copy cannot be written.
    pub fn add_copy(&mut self) -> io::Result<()> {
        self.count += 1;
        if self.path.is_file() && self.keep != Some(0) {
            // As mere streams: between two files, `copy` makes system calls that a sandbox may forbid.
            let copy = |from: &mut dyn Read, to: &mut dyn Write| io::copy(from, to).map(drop);
            replace_file(&self.numbered(self.count), &mut |file| copy(&mut File::open(&self.path)?, file))?;
            if let Some(old @ 1..) = self.keep.and_then(|keep| self.count.checked_sub(keep)) {
                _ = fs::remove_file(self.numbered(old));
            }
        }
        Ok(())
    }

    /// A pattern of the shell's for `path` and the files of all other processes, such as `heap.*pb.gz`.
    #[must_use]
    pub fn pattern(path: &Path) -> PathBuf {
        let (bytes, suffix_len) = (path.as_os_str().as_bytes(), with_part(path, "").1);
        let (front, back) = bytes.split_at(bytes.len() - suffix_len.saturating_sub(1));
        OsStr::from_bytes(&[front, b"*", back].concat()).into()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_process_and_the_number_come_before_the_suffixes() {
        for (name, copy, of_process) in [
            ("/a.b/my.app.pb.gz", "/a.b/my.app.0007.pb.gz", "/a.b/my.app.python3_11-42.0007.pb.gz"),
            ("/a.b/heap.json", "/a.b/heap.0007.json", "/a.b/heap.python3_11-42.0007.json"),
            ("/a.b/heap.gz", "/a.b/heap.0007.gz", "/a.b/heap.python3_11-42.0007.gz"),
            ("/a.b/.heap", "/a.b/.heap.0007", "/a.b/.heap.python3_11-42.0007"),
        ] {
            assert_eq!(Series::new(name.as_ref(), None).numbered(7).as_os_str(), copy);
            let series = Series::for_process(name.as_ref(), None, "/bin/python3.11".as_ref(), 42);
            assert_eq!(series.numbered(7).as_os_str(), of_process);
        }
    }
}
