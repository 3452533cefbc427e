//! HTML pages, each of which refers to nothing outside itself.

mod file;
pub mod flame;
pub mod player;

pub use file::expect_destination;
