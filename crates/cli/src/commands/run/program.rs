//! Finding a program, and telling whether the loader would preload a library into it.

use crate::failure::{Failure, tell};
use elf::endian::AnyEndian;
use elf::{ElfStream, abi};
use std::ffi::{CString, OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The kernel follows no more interpreters than this.
const MAX_SCRIPTS: usize = 5;

/// The file that a shell would run for `name`.
pub fn find(name: &OsStr) -> io::Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return fs::metadata(name).map(|_| name.into());
    }
    let folders = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let mut paths = std::env::split_paths(&folders).map(|folder| Path::new(".").join(folder).join(name));
    let is_program =
        |path: &PathBuf| fs::metadata(path).is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0);
    paths.find(is_program).ok_or(io::Error::new(ErrorKind::NotFound, "it is not found in PATH"))
}

struct Binary {
    processor: (u16, elf::file::Class),
    loader: Option<Vec<u8>>,
    /// Whether it can run by itself and yet is a library, as only a loader is.
    is_loader: bool,
}

fn binary(path: &Path) -> Option<Binary> {
    let file = File::open(path).ok()?;
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(&file).ok()?;
    let loader = elf.segments().iter().find(|segment| segment.p_type == abi::PT_INTERP).map(|segment| {
        let mut name = vec![0; segment.p_filesz.min(4096) as usize];
        _ = file.read_exact_at(&mut name, segment.p_offset);
        name
    });
    let is_library = elf.ehdr.e_type == abi::ET_DYN
        && elf.dynamic().ok().flatten().is_some_and(|entries| {
            !entries
                .iter()
                .any(|entry| entry.d_tag == abi::DT_FLAGS_1 && entry.d_val() & abi::DF_1_PIE as u64 != 0)
        });
    let is_loader = is_library && loader.is_none() && elf.ehdr.e_entry != 0;
    Some(Binary { processor: (elf.ehdr.e_machine, elf.ehdr.class), loader, is_loader })
}

/// The program among the `arguments` of a loader, if it is named by its path.
fn loaded_program(arguments: &[OsString]) -> Option<PathBuf> {
    const WITH_A_VALUE: [&str; 7] = [
        "--library-path",
        "--glibc-hwcaps-prepend",
        "--glibc-hwcaps-mask",
        "--inhibit-rpath",
        "--audit",
        "--preload",
        "--argv0",
    ];
    let mut arguments = arguments.iter();
    loop {
        let argument = arguments.next()?;
        if WITH_A_VALUE.iter().any(|option| argument == option) {
            arguments.next();
        } else if !argument.as_bytes().starts_with(b"--") {
            return argument.as_bytes().contains(&b'/').then(|| argument.into());
        }
    }
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut front = Vec::new();
    File::open(script).ok()?.take(256).read_to_end(&mut front).ok()?;
    let name = front.strip_prefix(b"#!")?.split(u8::is_ascii_whitespace).find(|word| !word.is_empty())?;
    Some(OsStr::from_bytes(name).into())
}

fn gains_privileges(path: &Path) -> bool {
    let (Ok(file), Ok(name)) = (fs::metadata(path), CString::new(path.as_os_str().as_bytes())) else {
        return false;
    };
    // SAFETY: the strings end in zero, and a size of zero asks only whether the attribute exists.
    let (user, group, capabilities) = unsafe {
        (
            libc::getuid(),
            libc::getgid(),
            libc::getxattr(name.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0),
        )
    };
    (file.mode() & libc::S_ISUID != 0 && file.uid() != user)
        || (file.mode() & libc::S_ISGID != 0 && file.gid() != group)
        || (capabilities > 0 && user != 0)
}

/// Whether the program has a `SnugAlloc` that is not its malloc.
fn has_own_allocator(path: &Path) -> Option<bool> {
    let mut elf = ElfStream::<AnyEndian, _>::open_stream(File::open(path).ok()?).ok()?;
    let constants = *elf.section_header_by_name(".rodata").ok()??;
    let (constants, _) = elf.section_data(&constants).ok()?;
    let has = |text: &[u8]| memchr::memmem::find(constants, text).is_some();
    // Only the C library has the second, so the program is linked with that.
    Some(has(snugalloc::SnugAlloc::MARK) && !has(b"SNUG_PID"))
}

pub fn warn_of_own_allocator(program: &Path) {
    let uses_malloc = std::env::var_os("SNUG_USE_MALLOC").is_some_and(|value| value == "1");
    if !uses_malloc && program.is_file() && has_own_allocator(program) == Some(true) {
        tell(format_args!(
            "snug: warning: {} has SnugAlloc as an allocator of its own. Those blocks bypass malloc, so no report has them.",
            program.display()
        ));
        tell(
            "snug: set SNUG_USE_MALLOC=1 for this run, or build it with snugalloc's feature `profile`, and call \
              start_profile() and write_profile() in it. stats() and snapshot() need no feature.",
        );
    }
}

/// What it cannot read, it leaves for the kernel to judge.
pub fn expect_preloadable(program: &Path, arguments: &[OsString], library: &Path) -> Result<(), Failure> {
    let ours =
        binary(library).ok_or_else(|| Failure::of(library.display(), "this is not a shared library"))?;
    let is_file = |path: &PathBuf| path.is_file();
    let chain = std::iter::successors(Some(program.to_owned()).filter(is_file), |script| {
        interpreter(script).filter(is_file)
    });
    let Some(mut path) = chain.take(MAX_SCRIPTS).last() else { return Ok(()) };
    let is_privileged = gains_privileges(&path);
    let mut theirs = binary(&path);
    if !is_privileged && theirs.as_ref().is_some_and(|binary| binary.is_loader) {
        // A loader heeds LD_PRELOAD, so it is the program that it is to run that counts.
        let Some(loaded) = loaded_program(arguments).filter(|_| path == program) else { return Ok(()) };
        (theirs, path) = (binary(&loaded), loaded);
    }
    let is_musl = |loader: &[u8]| loader.windows(4).any(|part| part == b"musl");
    let reason = match theirs {
        _ if is_privileged => {
            "it gains privileges (setuid, setgid or capabilities), so the loader ignores LD_PRELOAD"
        }
        Some(Binary { loader: None, .. }) => {
            "it is statically linked, so no loader runs; link it with libsnug.a instead"
        }
        Some(theirs) if theirs.processor != ours.processor => {
            "it is for another processor or word size than the library"
        }
        Some(Binary { loader: Some(loader), .. }) if is_musl(&loader) != cfg!(target_env = "musl") => {
            "it uses another C library"
        }
        _ => return Ok(()),
    };
    Err(Failure::of(path.display(), format_args!("cannot preload the library: {reason}")))
}
