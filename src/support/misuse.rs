//! A caller's bug, as a value that can be carried out of a lock before it is reported.

use super::config::HARDENED;
use core::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    DoubleFree,
    Foreign,
    WrongSize,
    Mismatch,
    Overrun,
    WriteAfterFree,
    DamagedLink,
}

/// What went wrong, and where. `abort` reports it: here without `std`, and in the `os` layer with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Misuse {
    kind: Kind,
    address: usize,
    /// The size that the caller gave, or [`UNKNOWN`].
    claimed: usize,
    /// The size that the allocator knows, or [`UNKNOWN`].
    actual: usize,
}

const UNKNOWN: usize = usize::MAX;
/// Whether the build has more checks than that of a fixed heap's header.
const SEES_MORE: bool = HARDENED || cfg!(has_os);

impl Misuse {
    #[inline]
    fn new(kind: Kind, address: usize, claimed: Option<usize>, actual: usize) -> Self {
        Misuse { kind, address, claimed: claimed.unwrap_or(UNKNOWN), actual }
    }

    #[inline]
    pub(crate) fn double_free(address: usize, claimed: Option<usize>) -> Self {
        Self::new(Kind::DoubleFree, address, claimed, UNKNOWN)
    }

    /// A wrong size if `found` is the size of a fixed heap's block, header included, and else a double free. That is
    /// decided only when the message is written, which most firmware never does.
    #[inline(always)]
    pub(crate) fn mismatch(address: usize, claimed: Option<usize>, found: usize) -> Self {
        Self::new(Kind::Mismatch, address, claimed, found)
    }

    #[inline]
    pub(crate) fn foreign(address: usize, claimed: Option<usize>) -> Self {
        Self::new(Kind::Foreign, address, claimed, UNKNOWN)
    }

    #[inline]
    pub(crate) fn wrong_size(address: usize, claimed: usize, actual: usize) -> Self {
        Self::new(Kind::WrongSize, address, Some(claimed), actual)
    }

    pub(crate) fn overrun(address: usize, claimed: Option<usize>, capacity: usize) -> Self {
        Self::new(Kind::Overrun, address, claimed, capacity)
    }

    pub(crate) fn write_after_free(address: usize) -> Self {
        Self::new(Kind::WriteAfterFree, address, None, UNKNOWN)
    }

    pub(crate) fn damaged_link(address: usize) -> Self {
        Self::new(Kind::DamagedLink, address, None, UNKNOWN)
    }

    pub(crate) fn address(self) -> usize {
        self.address
    }

    /// Goes to the panic handler. The C calling convention stops any unwinding.
    #[cfg(not(has_os))]
    #[cold]
    #[inline(always)]
    pub(crate) extern "C" fn abort(&self) -> ! {
        panic!("{}", *self)
    }
}

impl fmt::Display for Misuse {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_live = self.actual != 0 && self.actual.is_multiple_of(8);
        // The guards keep the words of faults that a build cannot detect out of its image.
        let (kind, actual) = match self.kind {
            Kind::Mismatch if is_live => ("snugalloc: wrong size at 0x", self.actual - 4),
            Kind::WrongSize if SEES_MORE => ("snugalloc: wrong size at 0x", self.actual),
            Kind::Foreign if SEES_MORE => ("snugalloc: invalid pointer, not ours, at 0x", UNKNOWN),
            Kind::Overrun if HARDENED => ("snugalloc: overrun at 0x", self.actual),
            Kind::WriteAfterFree if HARDENED => ("snugalloc: write after free at 0x", UNKNOWN),
            Kind::DamagedLink if HARDENED => {
                ("snugalloc: damaged free-list link (write after free or overrun) at 0x", UNKNOWN)
            }
            _ => ("snugalloc: double free at 0x", UNKNOWN),
        };
        write_field(out, kind, self.address, 16)?;
        write_field(out, ", size given ", self.claimed, 10)?;
        write_field(out, ", block size ", actual, 10)
    }
}

/// Writes `number` after its `label`, if it is known. `core`'s own formatting of numbers would add a kilobyte to a
/// firmware image.
#[inline(never)]
fn write_field(out: &mut fmt::Formatter<'_>, label: &str, number: usize, radix: usize) -> fmt::Result {
    let (rest, digit) = (number.checked_div(radix).unwrap_or(0), number.checked_rem(radix).unwrap_or(0));
    match rest {
        _ if number == UNKNOWN && radix == 10 => return Ok(()),
        0 => out.write_str(label)?,
        _ => write_field(out, label, rest, radix)?,
    }
    out.write_str("0123456789abcdef".get(digit % 16..=digit % 16).unwrap_or_default())
}

/// The value, or the end of the program.
#[inline(always)]
pub(crate) fn or_abort<T>(result: Result<T, Misuse>) -> T {
    /// The fields go in registers, so that the caller needs no room on its stack.
    #[cold]
    #[inline(never)]
    fn abort(kind: Kind, address: usize, claimed: usize, actual: usize) -> ! {
        Misuse { kind, address, claimed, actual }.abort()
    }
    match result {
        Ok(value) => value,
        Err(misuse) => abort(misuse.kind, misuse.address, misuse.claimed, misuse.actual),
    }
}
