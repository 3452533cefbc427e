//! Which `libsnug.so` is preloaded: one that the user has, or the one that is built in.

use crate::failure::{Failure, tell};
use std::env;
use std::ffi::{CStr, CString};
use std::fs::{self, DirBuilder, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const NAME: &str = "libsnug.so";
const BUILT_IN: &[u8] = snugalloc_embed::shared_library_of!(snug);
const HOW_TO_BUILD: &str = "In snugalloc's source, run `cargo build --release -p snugalloc-c`";

/// Whether the library at `path` reads each of these environment `variables`.
pub fn knows(path: &Path, variables: &[&CStr]) -> bool {
    let has_all =
        |bytes: Vec<u8>| variables.iter().all(|it| memchr::memmem::find(&bytes, it.to_bytes()).is_some());
    variables.is_empty() || fs::read(path).is_ok_and(has_all)
}

fn can_be_preloaded(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :".contains(byte))
}

/// The library that is `named`, or else one beside this program, or else the one inside it. It must read the `variables`.
/// Other users may have to load it if it `is_for_children`, as when a script starts a server under its own.
pub fn find(named: Option<PathBuf>, variables: &[&CStr], is_for_children: bool) -> Result<PathBuf, Failure> {
    let own = match &named {
        Some(named) => Some(fs::canonicalize(named).map_err(|error| {
            Failure::of(
                named.display(),
                format_args!("{error}. Leave it out, to use the built-in one. Or: {HOW_TO_BUILD}"),
            )
        })?),
        None => env::current_exe().ok().and_then(|program| {
            let places = [program.with_file_name(NAME), program.with_file_name("../lib").join(NAME)];
            places.iter().filter_map(|place| fs::canonicalize(place).ok()).find(|path| can_be_preloaded(path))
        }),
    };
    match own {
        Some(own) if !can_be_preloaded(&own) => Err(Failure::of(
            own.display(),
            "the loader cannot preload a path with a space or a colon: move the file",
        )),
        Some(own) if knows(&own, variables) => Ok(own),
        lacking => {
            if let Some(own) = lacking.filter(|_| named.is_some()) {
                tell(format_args!(
                    "snug: {} is older than snug or lacks the feature `profile`, so the built-in library is used",
                    own.display()
                ));
            }
            unpack(is_for_children)
        }
    }
}

/// The loader needs a file, for as long as any child of the program may start another. So it stays in the user's cache.
fn unpack(is_for_others: bool) -> Result<PathBuf, Failure> {
    if BUILT_IN.is_empty() {
        let cause =
            format_args!("this build has no {NAME} inside. {HOW_TO_BUILD}, and name the file with --library");
        return Err(Failure::of("snug", cause));
    }
    // SAFETY: the call has no conditions.
    let user = unsafe { libc::geteuid() };
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache"))).map(|cache| cache.join("snug"));
    let temporary =
        [env::temp_dir(), "/tmp".into(), "/dev/shm".into()].map(|it| it.join(format!("snug-{user}")));
    let (mut folders, mut causes) = (Vec::from_iter(cache.into_iter().chain(temporary)), Vec::new());
    let is_closed = |folder: &Path| fs::metadata(folder).is_ok_and(|it| it.mode() & libc::S_IXOTH == 0);
    folders.sort_by_key(|folder| is_for_others && folder.ancestors().any(is_closed));
    for folder in folders {
        match unpack_in(&folder, user) {
            Ok(path) => return Ok(path),
            Err(error) => causes.push(format!("{}: {error}", folder.display())),
        }
    }
    Err(Failure::of(
        "snug",
        format_args!("there is no place for {NAME}; set XDG_CACHE_HOME ({})", causes.join("; ")),
    ))
}

fn unpack_in(folder: &Path, user: u32) -> io::Result<PathBuf> {
    if !folder.is_absolute() || !can_be_preloaded(folder) {
        return Err(io::Error::other("the loader needs a full path with no space or colon"));
    }
    DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
    let status = fs::symlink_metadata(folder)?;
    if !status.is_dir() || status.uid() != user || status.mode() & 0o022 != 0 {
        return Err(io::Error::other("it is not a folder that only you can write to"));
    }
    if forbids_code(folder) {
        return Err(io::Error::other("it is mounted with noexec"));
    }
    let mut hasher = DefaultHasher::new();
    hasher.write(BUILT_IN);
    let path = folder.join(format!("libsnug-{:016x}.so", hasher.finish()));
    if fs::read(&path).ok().as_deref() != Some(BUILT_IN) {
        snugalloc::inspect::replace_file(&path, &mut |file| {
            file.set_permissions(Permissions::from_mode(0o644)).and_then(|()| file.write_all(BUILT_IN))
        })?;
    }
    Ok(path)
}

fn forbids_code(folder: &Path) -> bool {
    let Ok(name) = CString::new(folder.as_os_str().as_bytes()) else { return false };
    // SAFETY: the name ends in zero, and the record is plain numbers.
    unsafe {
        let mut system: libc::statvfs = std::mem::zeroed();
        libc::statvfs(name.as_ptr(), &raw mut system) == 0 && system.f_flag & libc::ST_NOEXEC != 0
    }
}
