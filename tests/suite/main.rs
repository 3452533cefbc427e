//! The tests that run on the system's allocator. They are one program, which builds faster than many.

#[path = "../common/mod.rs"]
mod common;

mod arena;
mod damage;
mod export;
mod faults;
mod growing;
mod heap;
mod lifetimes;
mod load;
mod measure;
mod misuse;
mod operating;
mod regions;
mod resident;
mod sharing;
mod stress;
