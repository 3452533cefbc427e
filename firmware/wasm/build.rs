//! Links the C library into the module that is checked.

#[path = "../c/compile.rs"]
mod compile;

use std::{env, error::Error};

fn main() -> Result<(), Box<dyn Error>> {
    if env::var_os("CARGO_FEATURE_CHECK").is_some() {
        compile::link_arguments()?.iter().for_each(|argument| println!("cargo::rustc-link-arg={argument}"));
    }
    Ok(())
}
