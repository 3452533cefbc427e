//! Gives the linker the memory map of the Cortex-M3 board.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let out = std::env::var("OUT_DIR")?;
    std::fs::copy("memory.x", format!("{out}/memory.x"))?;
    println!("cargo::rustc-link-search={out}\ncargo::rerun-if-changed=memory.x");
    Ok(())
}
