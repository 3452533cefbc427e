//! Whose code a frame is, as far as its names tell.

/// What is known of one call, inlined or not. Any text may be empty.
#[derive(Clone, Copy, Debug)]
pub struct FrameNames<'text> {
    /// For people.
    pub function: &'text str,
    /// As the linker knows it.
    pub symbol: &'text str,
    /// That of its source.
    pub file: &'text str,
    /// The path of the program or the library.
    pub object: &'text str,
    /// Whether that is the program.
    pub is_in_program: bool,
}

/// The later one is the more useful to name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    /// A language's own library.
    Standard,
    /// A crate from a registry, or a library of the system.
    Dependency,
    /// Any other code.
    User,
}

const STANDARD_OBJECTS: [&str; 9] =
    ["libc.so", "libc-", "ld-linux", "ld-musl", "libpthread", "libstdc++", "libc++", "libgcc_s", "libstd-"];
const STANDARD_FOLDERS: [&str; 4] = ["/rustc/", "/rust/deps/", "/rustlib/src/rust/", "/include/c++/"];
const STANDARD_CRATES: [&str; 5] = ["alloc", "core", "std", "hashbrown", "__rustc"];
/// Crates that run the user's tasks, under many frames of their own. With no debug information only their names tell them.
const RUNTIME_CRATES: [&str; 8] = [
    "tokio",
    "futures_core",
    "futures_util",
    "futures_executor",
    "async_executor",
    "async_task",
    "rayon",
    "rayon_core",
];
/// What is in the program itself but is never the user's.
const STANDARD_SYMBOLS: [&str; 4] = ["_start", "strdup", "__strdup", "strndup"];
const STANDARD_PREFIXES: [&str; 4] = ["__libc_", "__rust_", "_Znw", "_Zna"];
const SYSTEM_FOLDERS: [&str; 5] = ["/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/", "/usr/include/"];
const REGISTRY_FOLDERS: [&str; 2] = ["/registry/src/", "/git/checkouts/"];

/// Whether a Rust function is one of these `crates`'. A method belongs to its type, unless that is anybody's, as in
/// `<T as alloc::string::ToString>::to_string`; and to the user if the trait is theirs.
fn is_rust_of(crates: &[&[&str]], name: &str) -> bool {
    let is_theirs = |path: &str| {
        let path = path
            .trim_start_matches(['<', '&', '*', '[', '('])
            .trim_start_matches("mut ")
            .trim_start_matches("dyn ");
        let (first, rest) =
            path.split_at(path.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(path.len()));
        rest.starts_with("::").then(|| crates.iter().any(|names| names.contains(&first)))
    };
    let of_trait =
        name.starts_with('<').then(|| name.split_once(" as ")).flatten().and_then(|it| is_theirs(it.1));
    match (is_theirs(name), of_trait) {
        (Some(of_type), Some(of_trait)) => of_type && of_trait,
        (one, other) => one.or(other).unwrap_or(name.starts_with('<')),
    }
}

/// Rust's older mangling is like C++'s, but ends in a hash.
fn is_cpp(symbol: &str) -> bool {
    let has_hash = |(_, hash): (&str, &str)| hash.bytes().take_while(u8::is_ascii_hexdigit).count() >= 16;
    symbol.starts_with("_Z") && !symbol.rsplit_once("17h").is_some_and(has_hash)
}

/// The mangled name tells best, because the other may start with a return type.
fn is_standard_cpp(symbol: &str) -> bool {
    let scope = symbol.strip_prefix("_Z").map(|rest| rest.trim_start_matches(['Z', 'N', 'K', 'R', 'O']));
    scope.is_some_and(|scope| ["St", "Sa", "Ss", "Sb", "9__gnu_cxx"].iter().any(|it| scope.starts_with(it)))
}

impl Owner {
    /// By its file if that is known, or else by its name.
    #[must_use]
    pub fn of(FrameNames { function, symbol, file, object, is_in_program }: FrameNames<'_>) -> Owner {
        let library = object.rsplit('/').next().unwrap_or_default();
        let is_system = |path: &str| SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder));
        // A file tells better than a name: a crate of the user's may be called `core`.
        let is_standard = STANDARD_OBJECTS.iter().any(|name| library.starts_with(name))
            || STANDARD_FOLDERS.iter().any(|folder| file.contains(folder))
            || STANDARD_SYMBOLS.contains(&symbol)
            || STANDARD_PREFIXES.iter().any(|prefix| symbol.starts_with(prefix))
            || (file.is_empty()
                && if is_cpp(symbol) {
                    is_standard_cpp(symbol)
                } else {
                    is_rust_of(&[&STANDARD_CRATES], function)
                });
        if is_standard {
            Owner::Standard
        } else if (is_system(object) && !is_in_program)
            || is_system(file)
            || REGISTRY_FOLDERS.iter().any(|folder| file.contains(folder))
            || (file.is_empty()
                && !is_cpp(symbol)
                && is_rust_of(&[&STANDARD_CRATES, &RUNTIME_CRATES], function))
            || (object.is_empty() && symbol.is_empty())
        {
            Owner::Dependency
        } else {
            Owner::User
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn frames_are_told_by_their_names_alone() {
        let owner = |function: &str, symbol: &str, file: &str, object: &str| {
            Owner::of(FrameNames { is_in_program: object.ends_with("app"), function, symbol, file, object })
        };
        for name in [
            "alloc::raw_vec::finish_grow",
            "<alloc::vec::Vec<app::Row> as core::clone::Clone>::clone",
            "<T as alloc::string::ToString>::to_string",
            "<&mut std::fs::File as std::io::Read>::read_to_end",
            "<[u8]>::to_vec",
        ] {
            assert_eq!(owner(name, "_R", "", "/app"), Owner::Standard, "{name}");
        }
        for name in [
            "<app::Row as core::clone::Clone>::clone",
            "<alloc::string::String as app::Shout>::shout",
            "stdlog::go",
            "_starter",
        ] {
            assert_eq!(owner(name, name, "", "/usr/lib/app"), Owner::User, "{name}");
        }
        assert_eq!(
            owner("void std::vector<A>::grow()", "_ZNSt6vectorI1AE4growEv", "", "/app"),
            Owner::Standard
        );
        assert_eq!(owner("std::string make()", "_Z4makeB5cxx11v", "", "/app"), Owner::User);
        for name in
            ["tokio::runtime::task::raw::poll", "<tokio::task::Join<app::Job> as core::future::Future>::poll"]
        {
            assert_eq!(owner(name, "_R", "", "/app"), Owner::Dependency, "{name}");
        }
        assert_eq!(owner("core::go()", "_ZN4core2goEv", "", "/app"), Owner::User);
        assert_eq!(owner("core::go", "_ZN4core2go17h0123456789abcdefE", "", "/app"), Owner::Standard);
        assert_eq!(owner("core::go", "_R", "/home/me/core/src/lib.rs", "/app"), Owner::User);
        assert_eq!(owner("strdup", "strdup", "./string/strdup.c", "/usr/lib/libc.so.6"), Owner::Standard);
        assert_eq!(
            owner("sqlite3_malloc", "sqlite3_malloc", "", "/usr/lib/libsqlite3.so.0"),
            Owner::Dependency
        );
        assert_eq!(
            owner("bytes::grow", "_R", "/me/.cargo/registry/src/x/bytes/lib.rs", "/app"),
            Owner::Dependency
        );
    }
}
