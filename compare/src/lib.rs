//! Measures snugalloc beside its peers. `docs/performance.md` has the method and the results.

pub mod arenas;
pub mod fixed;
pub mod preloaded;
pub mod processes;
pub mod profiles;
pub mod programs;
pub mod recording;
pub mod rng;
mod runs;
pub mod serving;
pub mod sweep;
pub mod table;
pub mod trace;
