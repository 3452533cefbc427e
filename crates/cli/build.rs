//! Names the targets that have `snug run`: those of the C library.

fn main() {
    let variable = |name: &str| std::env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    let is_supported =
        matches!(&*variable("ARCH"), "x86_64" | "aarch64") && variable("POINTER_WIDTH") == "64";
    println!("cargo::rustc-check-cfg=cfg(can_preload)");
    if variable("OS") == "linux" && is_supported {
        println!("cargo::rustc-cfg=can_preload");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
