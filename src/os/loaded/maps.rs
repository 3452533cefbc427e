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
    /// Where it is in the scratch.
    path: Range<usize>,
}

impl Line {
    /// The `text` is `start-end access offset device inode path`, and has this `end` in the scratch.
    fn parse(text: &[u8], end: usize) -> Option<Line> {
        let number =
            |digits: &[u8], radix: u32| usize::from_str_radix(str::from_utf8(digits).ok()?, radix).ok();
        let mut fields = text.splitn(6, |&byte| byte == b' ');
        let mut ends = fields.next()?.split(|&byte| byte == b'-');
        Some(Line {
            bytes: number(ends.next()?, 16)?..number(ends.next()?, 16)?,
            is_readable: fields.next()?.starts_with(b"r"),
            offset: number(fields.next()?, 16)?,
            inode: number(fields.nth(1)?, 10)?,
            path: end - fields.next().unwrap_or_default().trim_ascii_start().len()..end,
        })
    }
}

/// The first result that `read` has for a line of the list, which is opened for the call.
fn find_line<T>(scratch: &mut Scratch, read: &mut dyn FnMut(Line) -> Option<T>) -> Option<T> {
    // The first file is empty once `main` has called `pthread_exit`. An emulator imitates only that one.
    for path in ["/proc/self/maps\0", "/proc/thread-self/maps\0"] {
        let (mut lines, mut is_empty) = (Lines::of(Descriptor::open(path)?), true);
        while let Some(text) = lines.next(scratch) {
            is_empty = false;
            if let Some(found) = read(Line::parse(&scratch[text.clone()], text.end)?) {
                return Some(found);
            }
        }
        is_empty.then_some(())?;
    }
    None
}

/// Where `address` lies in its file.
pub(super) fn place_of(address: usize, scratch: &mut Scratch) -> Option<Place<'_>> {
    let mut front = None;
    let line = find_line(scratch, &mut |line| {
        if line.offset == 0 && line.inode != 0 && line.is_readable {
            front = Some((line.inode, line.bytes.start));
        }
        Some(line).filter(|line| address < line.bytes.end)
    })?;
    let path = &scratch[line.path];
    Some(Place {
        path: path.strip_suffix(b" (deleted)").unwrap_or(path),
        offset: line.offset + address.checked_sub(line.bytes.start)?,
        front: front.filter(|front| front.0 == line.inode).map(|front| front.1),
    })
}

/// The first result that `try_at` has for an address that shows the byte at `offset` in the file that is mapped at `front`.
/// There may be several, because two segments can share a page of the file.
pub(super) fn find_offset<T>(
    front: usize,
    offset: usize,
    scratch: &mut Scratch,
    try_at: &dyn Fn(usize) -> Option<T>,
) -> Option<T> {
    let mut inode = None;
    find_line(scratch, &mut |line| {
        let is_same_file = line.bytes.start >= front && *inode.get_or_insert(line.inode) == line.inode;
        let within = offset.checked_sub(line.offset).filter(|&within| within < line.bytes.len())?;
        (is_same_file && line.is_readable).then(|| try_at(line.bytes.start + within))?
    })
}
