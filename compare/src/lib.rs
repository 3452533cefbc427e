//! Measures snugalloc beside its peers. `docs/performance.md` has the method and the results.

pub mod arenas;
pub mod fixed;
pub mod processes;
pub mod programs;
pub mod rng;
pub mod table;
pub mod trace;
