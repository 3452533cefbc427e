//! Keeps the library loaded for good: its blocks outlive any `dlclose`.

fn main() {
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete,-soname,libsnug.so");
    }
}
