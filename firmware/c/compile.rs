//! For build scripts: compiling `library.c` with clang, for Cargo's target.

use std::{env, error::Error, process::Command};

/// Where Debian has newlib's headers, and its libraries.
const NEWLIB: [&str; 2] = ["/usr/include/newlib", "/usr/lib/arm-none-eabi/newlib/thumb"];

/// The arguments with which the linker takes the library, and on Arm newlib.
pub fn link_arguments() -> Result<Vec<String>, Box<dyn Error>> {
    let (target, object) = (env::var("TARGET")?, env::var("OUT_DIR")? + "/library.o");
    let (mut clang, mut arguments) = (Command::new("clang"), vec![object.clone()]);
    clang.args([
        "-Os",
        "-ffreestanding",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-c",
        "../c/library.c",
        "-o",
        &object,
    ]);
    if let Some(version) = target.strip_prefix("thumb").and_then(|rest| rest.strip_suffix("m-none-eabi")) {
        clang.args(["-DWITH_NEWLIB", "-isystem", NEWLIB[0], "-target", &target]);
        arguments.push(format!("{}/{version}-m/nofp/libc.a", NEWLIB[1]));
    } else if target.starts_with("riscv32imc") {
        clang.args(["-target", "riscv32", "-march=rv32imc", "-mabi=ilp32"]);
    } else {
        clang.args(["-target", &target]);
    }
    println!("cargo::rerun-if-changed=../c");
    let status = clang.status().map_err(|error| format!("cannot run clang: {error}"))?;
    if status.success() { Ok(arguments) } else { Err("clang could not compile library.c".into()) }
}
