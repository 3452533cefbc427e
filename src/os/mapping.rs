//! One owned mapping, and the reasons for not getting it.

use crate::heap::RegionError;
use core::error::Error;
use core::fmt;
use core::ptr::NonNull;
use memmap2::{MmapMut, MmapRaw};
use std::io;

/// Zeroed memory, aligned to a page, that is unmapped on drop.
pub(crate) struct Mapping(MmapRaw);

impl Mapping {
    pub(crate) fn new(size: usize) -> Result<Self, MapError> {
        let cause = match size {
            0 => Cause::Zero,
            // memmap2 would allocate its own error for this.
            _ if isize::try_from(size).is_err() => Cause::TooLarge,
            _ => match super::system::keeping_errno(|| MmapMut::map_anon(size)) {
                Ok(mapping) => return Ok(Mapping(mapping.into())),
                Err(error) => Cause::System(error),
            },
        };
        Err(MapError { size, cause })
    }

    pub(crate) fn start(&self) -> NonNull<u8> {
        // SAFETY: the system maps nothing at null unless it is told to.
        unsafe { NonNull::new_unchecked(self.0.as_mut_ptr()) }
    }
}

#[derive(Debug)]
enum Cause {
    Zero,
    TooLarge,
    Unusable(RegionError),
    System(io::Error),
}

/// Why memory was not mapped. Its `source` is the system's error, if there was one.
///
/// ```
/// let error = snugalloc::MmapHeap::new(0).unwrap_err();
/// assert_eq!(error.to_string(), "cannot map 0 bytes: the size is zero");
/// ```
#[derive(Debug)]
pub struct MapError {
    size: usize,
    cause: Cause,
}

impl MapError {
    pub(crate) fn no_memory(size: usize) -> Self {
        MapError { size, cause: Cause::System(io::ErrorKind::OutOfMemory.into()) }
    }

    pub(crate) fn unusable(size: usize, refusal: RegionError) -> Self {
        MapError { size, cause: Cause::Unusable(refusal) }
    }
}

impl fmt::Display for MapError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "cannot map {} bytes: ", self.size)?;
        match &self.cause {
            Cause::Zero => out.write_str("the size is zero"),
            Cause::TooLarge => out.write_str("the size is too large for the address space"),
            Cause::Unusable(refusal) => refusal.fmt(out),
            Cause::System(error) => error.fmt(out),
        }
    }
}

impl Error for MapError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match &self.cause {
            Cause::System(error) => Some(error),
            _ => None,
        }
    }
}

impl From<MapError> for io::Error {
    fn from(error: MapError) -> Self {
        let kind = match &error.cause {
            Cause::System(cause) => cause.kind(),
            _ => io::ErrorKind::InvalidInput,
        };
        io::Error::new(kind, error)
    }
}
