//! How the shared library is linked. It stays loaded for good, because its blocks outlive any `dlclose`. And it
//! leaves out the standard library's reports of a panic, whose backtraces are half of its code: see `src/fatal.rs`.

use std::env;
use std::io::Write;
use std::process::{Command, Stdio};

/// What the names of the compiler's own symbols start with. It changes from one release to the next, so this
/// compiles a panic handler and reads its name.
fn prefix_of_internal_symbols() -> Option<String> {
    const PROBE: &[u8] = b"#![no_std] #[panic_handler] fn probe(_: &core::panic::PanicInfo) -> ! { loop {} }";
    let mut compiler = Command::new(env::var_os("RUSTC")?)
        .args(["-", "--crate-type=rlib", "--emit=llvm-ir=-"])
        .current_dir(env::var_os("OUT_DIR")?)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .ok()?;
    compiler.stdin.take()?.write_all(PROBE).ok()?;
    let code = String::from_utf8(compiler.wait_with_output().ok()?.stdout).ok()?;
    code.split(['@', '(']).find_map(|word| word.strip_suffix("17rust_begin_unwind")).map(String::from)
}

// The arguments are not given as those for a `cdylib`, which Cargo would pass on to every library that depends on this one.
fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if !env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        return;
    }
    // The Makefile gives a name with a version. Cargo makes no link of that name, so its own builds must do without.
    println!("cargo::rerun-if-env-changed=SNUG_SONAME");
    let soname = env::var("SNUG_SONAME").unwrap_or("libsnug.so".into());
    println!("cargo::rustc-link-arg=-Wl,-z,nodelete,-soname,{soname}");
    if env::var("DEBUG").is_ok_and(|debug| debug == "false") {
        // The names of private functions are a quarter of the file.
        println!("cargo::rustc-link-arg=-Wl,--discard-all");
    }
    // Without them the library is only larger.
    let Some(prefix) = prefix_of_internal_symbols() else { return };
    for (name, ours) in
        [("rust_begin_unwind", "snug_on_panic"), ("__rust_alloc_error_handler", "snug_on_no_memory")]
    {
        let separator = if name.starts_with('_') { "_" } else { "" };
        let symbol = format!("{prefix}{}{separator}{name}", name.len());
        println!("cargo::rustc-link-arg=-Wl,--wrap={symbol},--defsym=__wrap_{symbol}={ours}");
    }
}
