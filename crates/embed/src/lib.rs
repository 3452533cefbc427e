//! Builds `libsnug.so` into `snug`, because `cargo install` installs only programs.
//!
//! Cargo builds every kind of a library that a program depends on, and the compiler writes them side by side. Stable
//! Cargo tells only the compiler where that is, so this macro reads the compiler's arguments. Unlike a second Cargo in a
//! build script, that works with any registry, patch, profile and target.

use proc_macro::{Delimiter, Group, Literal, TokenStream, TokenTree};
use std::path::PathBuf;
use std::{env, fs};

/// A long list of arguments comes in a file, one to a line.
fn arguments() -> impl Iterator<Item = String> {
    env::args_os().filter_map(|argument| argument.into_string().ok()).flat_map(|argument| {
        let listed = argument.strip_prefix('@').and_then(|path| fs::read_to_string(path).ok());
        listed.map_or(vec![argument], |lines| lines.lines().map(String::from).collect())
    })
}

fn shared_library(name: &str) -> Option<PathBuf> {
    let prefix = format!("{name}=");
    let is_linked = |path: &PathBuf| path.extension().is_some_and(|kind| kind == "rlib");
    let archive = arguments().filter_map(|it| it.strip_prefix(&prefix).map(PathBuf::from)).find(is_linked)?;
    archive.with_extension("so").canonicalize().ok()
}

/// The bytes of the shared library of the dependency that is named. There are none in a build that links nothing, such
/// as `cargo check`, or that has no such library.
#[proc_macro]
pub fn shared_library_of(name: TokenStream) -> TokenStream {
    let Some(path) =
        shared_library(&name.to_string()).and_then(|path| path.into_os_string().into_string().ok())
    else {
        return TokenTree::from(Literal::byte_string(b"")).into();
    };
    let mut call: TokenStream = "::core::include_bytes!".parse().expect("it is Rust");
    call.extend([TokenTree::from(Group::new(
        Delimiter::Parenthesis,
        TokenTree::from(Literal::string(&path)).into(),
    ))]);
    call
}
