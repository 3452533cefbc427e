//! Call sites: stacks, added up under the first frame that is the user's. It touches `replay` and `read`.

pub mod call;
pub mod growth;
pub mod sources;
pub mod survey;
pub mod table;
