//! Whether a memory checker has replaced the system's malloc. It sees only the blocks that come from there.

use super::system::{is_privileged, switch, with_variable};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Each of valgrind's tools that replaces malloc preloads a library for that. Those that only count instructions, such as
/// callgrind, preload the core's alone.
fn names_valgrinds_malloc(preloads: &[u8]) -> bool {
    let mut names = preloads.split(|byte| b"/: ".contains(byte));
    names.any(|name| name.strip_prefix(b"vgpreload_").is_some_and(|tool| !tool.starts_with(b"core")))
}

/// Whether Rust's calls are to go to the system's malloc. The first answer stands, for a block must be freed as it came.
#[inline]
pub(crate) fn uses_malloc() -> bool {
    const UNKNOWN: u8 = 2;
    // Relaxed: it publishes nothing, and changes once.
    static ANSWER: AtomicU8 = AtomicU8::new(UNKNOWN);
    #[cold]
    fn find_out() -> u8 {
        let asked = with_variable(c"SNUG_USE_MALLOC", switch).flatten().filter(|_| !is_privileged());
        let has_checker =
            || cfg!(is_sanitized) || with_variable(c"LD_PRELOAD", names_valgrinds_malloc) == Some(true);
        _ = ANSWER.compare_exchange(UNKNOWN, asked.unwrap_or_else(has_checker).into(), Relaxed, Relaxed);
        ANSWER.load(Relaxed)
    }
    match ANSWER.load(Relaxed) {
        0 => false,
        1 => true,
        _ => find_out() == 1,
    }
}

#[test]
fn only_the_tools_that_replace_malloc_count() {
    let core = "/usr/libexec/valgrind/vgpreload_core-amd64-linux.so";
    let names = |preloads: &str| names_valgrinds_malloc(preloads.as_bytes());
    assert!(names(&std::format!("{core}:/usr/libexec/valgrind/vgpreload_memcheck-amd64-linux.so")));
    assert!(!names(core) && !names("/usr/lib/libother.so"));
}
