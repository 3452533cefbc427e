//! Stands in for `window.rs` on systems where a process cannot tell at no cost that it is a fork's child.

use std::fs::File;
use std::io;

#[derive(Debug)]
pub(super) enum Window {}

impl Window {
    pub(super) fn create(path: &str) -> io::Result<(File, Option<Window>)> {
        Ok((File::create(path)?, None))
    }

    pub(super) fn is_in_child(&self) -> bool {
        match *self {}
    }

    pub(super) fn write<'file>(&self, _: &[u8], _: impl Fn() -> io::Result<&'file File>) -> io::Result<()> {
        match *self {}
    }

    pub(super) fn close(self, _: &File) {
        match self {}
    }
}
