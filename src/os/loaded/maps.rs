//! Linux's list of the process's mappings.

use crate::os::system::descriptor::{Descriptor, Lines};
use core::ops::Range;

/// Room for the longest line.
pub(crate) type Scratch = [u8; 4352];

/// Where an address lies in a file.
pub(super) struct Place<'scratch> {
    pub(super) path: &'scratch [u8],
    pub(super) offset: usize,
    /// The nearest address below at which the front of the file can be read.
    pub(super) front: Option<usize>,
}

struct Line {
    bytes: Range<usize>,
    is_readable: bool,
    offset: usize,
    inode: usize,
    path_len: usize,
}

impl Line {
    /// `start-end access offset device inode path`
    fn parse(text: &[u8]) -> Option<Line> {
        let number =
            |digits: &[u8], radix: u32| usize::from_str_radix(str::from_utf8(digits).ok()?, radix).ok();
        let mut fields = text.splitn(6, |&byte| byte == b' ');
        let mut ends = fields.next()?.split(|&byte| byte == b'-');
        Some(Line {
            bytes: number(ends.next()?, 16)?..number(ends.next()?, 16)?,
            is_readable: fields.next()?.starts_with(b"r"),
            offset: number(fields.next()?, 16)?,
            inode: number(fields.nth(1)?, 10)?,
            path_len: fields.next().unwrap_or_default().trim_ascii_start().len(),
        })
    }
}

/// Finds `address` in `/proc/self/maps`, which it opens for the call.
pub(super) fn place_of(address: usize, scratch: &mut Scratch) -> Option<Place<'_>> {
    let (mut lines, mut front) = (Lines::of(Descriptor::open("/proc/self/maps\0")?), None);
    loop {
        let text = lines.next(scratch)?;
        let (end, line) = (text.end, Line::parse(&scratch[text])?);
        if line.offset == 0 && line.inode != 0 && line.is_readable {
            front = Some((line.inode, line.bytes.start));
        }
        if address < line.bytes.end {
            let offset = line.offset + address.checked_sub(line.bytes.start)?;
            let path = &scratch[end - line.path_len..end];
            return Some(Place {
                path: path.strip_suffix(b" (deleted)").unwrap_or(path),
                offset,
                front: front.filter(|front| front.0 == line.inode).map(|front| front.1),
            });
        }
    }
}
