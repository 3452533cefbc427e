//! The functions that a loaded object exports, as the loader sees them. They are there even if its file is gone.

use super::Object;
use core::ffi::CStr;

/// The tags of the dynamic section.
const HASH: u64 = 4;
const STRINGS: u64 = 5;
const SYMBOLS: u64 = 6;
const GNU_HASH: u64 = 0x6fff_fef5;
/// A symbol's type, in the low half of one of its bytes.
const FUNCTION: u8 = 2;

/// The `number`th word of 32 bits.
fn word(bytes: &[u8], number: usize) -> Option<usize> {
    bytes.as_chunks().0.get(number).map(|&word| u32::from_ne_bytes(word) as usize)
}

/// The count of symbols, by a `table` of GNU's kind: the last is at the end of the chain that starts last.
fn count_in_gnu_hash(table: &[u8]) -> Option<usize> {
    let (buckets, first_hashed, filter) = (word(table, 0)?, word(table, 1)?, word(table, 2)?);
    let (start, chains) = (4 + 2 * filter, 4 + 2 * filter + buckets);
    let mut last = (start..chains).map_while(|bucket| word(table, bucket)).max()?;
    while word(table, chains + last.checked_sub(first_hashed)?)? & 1 == 0 {
        last += 1;
    }
    Some(last + 1)
}

impl Object {
    /// The bytes from where the dynamic section's entry with this `tag` points.
    fn table(&self, tag: u64) -> Option<&'static [u8]> {
        let section = self.bytes_of(self.segments(libc::PT_DYNAMIC).next()?)?;
        let entries =
            section.as_chunks::<8>().0.as_chunks::<2>().0.iter().map(|it| it.map(u64::from_ne_bytes));
        let address = entries.take_while(|entry| entry[0] != 0).find(|entry| entry[0] == tag)?[1] as usize;
        // Only glibc's loader relocates the entry, and only where the section can be written.
        self.bytes_from(address).or_else(|| self.bytes_from(address.wrapping_add(self.bias())))
    }

    /// The name of the exported function that has `address`, as the file has that. O(symbols).
    pub(crate) fn export_at(&self, address: u64) -> Option<&'static [u8]> {
        let count =
            self.table(GNU_HASH).and_then(count_in_gnu_hash).or_else(|| word(self.table(HASH)?, 1))?;
        // A symbol has its name's place, its type and three more bytes, its address, and its size.
        let symbols = self.table(SYMBOLS)?.as_chunks::<8>().0.as_chunks::<3>().0.get(..count)?;
        let has_it = |[head, start, size]: &&[[u8; 8]; 3]| {
            address.wrapping_sub(u64::from_ne_bytes(*start)) < u64::from_ne_bytes(*size)
                && head[4] & 0xf == FUNCTION
        };
        let name = word(&symbols.iter().find(has_it)?[0], 0)?;
        CStr::from_bytes_until_nul(self.table(STRINGS)?.get(name..)?).ok().map(CStr::to_bytes)
    }
}
