//! Why a request or a region was refused.

use core::error::Error;
use core::fmt;

/// No free block can hold the request. The heap, and any block given, are as they were.
///
/// ```
/// let heap = snugalloc::StaticHeap::<1024>::new();
/// assert_eq!(heap.c_malloc(2000).unwrap_err().to_string(), "no free block can hold the request");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct AllocError;

impl fmt::Display for AllocError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("no free block can hold the request")
    }
}

impl Error for AllocError {}

/// Why a region was not added or resized. No byte of it was touched.
///
/// ```
/// use snugalloc::{Heap, RegionError};
/// let mut bytes = [0u8; 10];
/// // SAFETY: the bytes outlive the heap.
/// let refusal = unsafe { Heap::new().add_region(bytes.as_mut_ptr(), bytes.len()) };
/// assert!(matches!(refusal, Err(RegionError::TooSmall { len: 10, .. })));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum RegionError {
    /// It starts at the null address.
    Null,
    /// It runs past the top of the address space.
    Wraps,
    /// It has no room for a block.
    #[non_exhaustive]
    TooSmall {
        /// Its length.
        len: usize,
        /// The least length that would do at its address.
        least: usize,
    },
    /// It shares bytes with a region that the heap already has.
    #[non_exhaustive]
    Overlaps {
        /// The address of that region.
        start: usize,
        /// The length of that region.
        len: usize,
    },
    /// No region ends at the address given.
    NoSuchEnd,
}

impl fmt::Display for RegionError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Null => out.write_str("the region starts at the null address"),
            Self::Wraps => out.write_str("the region wraps past the top of the address space"),
            Self::TooSmall { len, least } => {
                write!(out, "a region of {len} bytes is too small for a block: it takes {least}")
            }
            Self::Overlaps { start, len } => {
                write!(out, "the region overlaps the heap's region of {len} bytes at {start:#x}")
            }
            Self::NoSuchEnd => out.write_str("no region of the heap ends at that address"),
        }
    }
}

impl Error for RegionError {}
