//! The names and lines of the frames in a report of a fault.

use super::encode::is_ours;
use super::room::Room;
use super::samples::Code;
use super::symbols::Symbols;
use core::fmt;
use std::collections::HashMap;
use std::format;
use std::path::PathBuf;
use std::string::String;
use std::vec::Vec;

/// It keeps what it has read of each file.
#[derive(Default)]
pub struct Names(HashMap<(PathBuf, Vec<u8>), Symbols>);

impl fmt::Debug for Names {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Names").finish_non_exhaustive()
    }
}

impl Names {
    /// Each call that is under way at `address`, innermost first, and whether it is the allocator's own. There are none unless
    /// the file at `path`, or one of debug information, has this `build_id`.
    pub fn at(&mut self, path: PathBuf, build_id: Vec<u8>, address: u64) -> Vec<(String, bool)> {
        let symbols = self.0.entry((path, build_id)).or_insert_with_key(|(path, build_id)| {
            let (path, build_id) = (path.clone(), build_id.clone());
            let code = Code { addresses: 0..0, bias: 0, offset: 0, is_program: false, build_id, path };
            Symbols::of(&code, &mut Room::default())
        });
        let calls = symbols.calls_at(address).into_iter().map(|call| {
            let place =
                if call.file.is_empty() { String::new() } else { format!("  {}:{}", call.file, call.line) };
            (format!("{}{place}", call.name()), is_ours(&call))
        });
        calls.collect()
    }
}
