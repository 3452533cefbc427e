//! Gives the linker the memory map of the target's board, and the C library of one example.

#[path = "../c/compile.rs"]
mod compile;

use std::{env, error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let (target, out) = (env::var("TARGET")?, env::var("OUT_DIR")?);
    let board = match target.split('-').next() {
        Some("thumbv6m") => "microbit",
        Some("thumbv7m") => "lm3s6965",
        Some("riscv32imc") => "virt",
        _ => return Err(format!("there is no board for {target}: see scripts/firmware").into()),
    };
    let banks = fs::read_to_string("memory/banks.x")?;
    fs::write(format!("{out}/memory.x"), fs::read_to_string(format!("memory/{board}.x"))? + &banks)?;
    println!("cargo::rustc-link-search={out}\ncargo::rerun-if-changed=memory");
    if env::var_os("CARGO_FEATURE_C").is_some() {
        compile::link_arguments()?
            .iter()
            .for_each(|argument| println!("cargo::rustc-link-arg-bin=with_c={argument}"));
    }
    Ok(())
}
