//! Names the kinds of build, so that the code need not spell them out each time.

/// Members of the Unix family that cannot map memory. `Cargo.toml` has the same list.
const WITHOUT_MMAP: [&str; 6] = ["emscripten", "espidf", "horizon", "nuttx", "rtems", "vita"];

fn main() {
    let variable = |name: &str| std::env::var(name).unwrap_or_default();
    let is_in = |family: &str| variable("CARGO_CFG_TARGET_FAMILY").split(',').any(|own| own == family);
    let system = variable("CARGO_CFG_TARGET_OS");
    let maps_memory = is_in("windows") || (is_in("unix") && !WITHOUT_MMAP.contains(&&*system));
    let has_os = std::env::var_os("CARGO_FEATURE_STD").is_some() && maps_memory;
    let favours_size = matches!(&*variable("OPT_LEVEL"), "s" | "z");
    let processor = variable("CARGO_CFG_TARGET_ARCH");
    let is_common_linux = system == "linux"
        && matches!(&*processor, "x86_64" | "aarch64")
        && variable("CARGO_CFG_TARGET_POINTER_WIDTH") == "64";
    let has_sampler = std::env::var_os("CARGO_FEATURE_PROFILE").is_some() && is_common_linux;
    let has_guard = std::env::var_os("CARGO_FEATURE_GUARD").is_some() && is_common_linux;
    // These replace the system's malloc.
    let is_sanitized = variable("CARGO_CFG_SANITIZE")
        .split(',')
        .any(|it| ["address", "hwaddress", "leak", "memory", "thread"].contains(&it));
    let has_thread_pointer = is_common_linux || (system == "linux" && processor == "x86");
    for (name, holds) in [
        ("has_os", has_os),
        ("favours_size", favours_size),
        ("has_guard", has_guard),
        ("is_sanitized", is_sanitized),
        ("has_sampler", has_sampler),
        ("has_thread_pointer", has_thread_pointer),
    ] {
        println!("cargo::rustc-check-cfg=cfg({name})");
        if holds {
            println!("cargo::rustc-cfg={name}");
        }
    }
    if variable("CARGO_CFG_TARGET_POINTER_WIDTH") == "16" {
        println!("cargo::error=snugalloc needs pointers of 32 or 64 bits, and this target's have 16");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
