//! The block format, and the handles through which all block memory is reached. It touches `support` alone.
//!
//! ```text
//! used:  [ header | payload ...                            ]
//! free:  [ header | previous | next | ...         | footer ]    in a list
//!        [ header | up | left | right | ...       | footer ]    in a tree
//!        ^ 4 mod 8
//! ```
//!
//! Every field is a `u32` on every processor. A header holds the block's whole size, a multiple of 8,
//! and three flags; a footer repeats the size. Two free blocks are never neighbours.
//!
//! Outside this folder, a handle is made by an `unsafe fn` or from another handle, and is good until the block is
//! next split or merged. Its methods rest on that. Memory is reached with the provenance that the region exposed
//! when it was added, because a header lies outside what a caller's pointer may reach.

mod handles;
mod hardened;
mod header;
mod links;

pub(super) use handles::{Free, Span, Used};
#[cfg(test)]
pub(super) use header::READS;
pub(super) use header::{
    FRONT, Field, GRANULE, Header, LEFT, MIN_INDEXED, NEXT, PREVIOUS, RIGHT, UP, size_for,
};
pub(crate) use header::{HEADER, OVERHEAD};
pub(super) use links::Links;
