//! Names two kinds of build, so that the code need not spell them out each time.

fn main() {
    let variable = |name: &str| std::env::var(name).unwrap_or_default();
    let is_in = |family: &str| variable("CARGO_CFG_TARGET_FAMILY").split(',').any(|own| own == family);
    let has_os = std::env::var_os("CARGO_FEATURE_STD").is_some() && (is_in("unix") || is_in("windows"));
    let favours_size = variable("CARGO_CFG_TARGET_OS") == "none"
        || is_in("wasm")
        || matches!(&*variable("OPT_LEVEL"), "s" | "z");
    for (name, holds) in [("has_os", has_os), ("favours_size", favours_size)] {
        println!("cargo::rustc-check-cfg=cfg({name})");
        if holds {
            println!("cargo::rustc-cfg={name}");
        }
    }
    println!("cargo::rerun-if-changed=build.rs");
}
