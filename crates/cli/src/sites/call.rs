//! A place in the source, which is the same in every profile of one build.

use crate::read::profile::Frame;
use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// Its texts are shared, because names can be long and stacks many.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call {
    pub function: Rc<str>,
    /// The source file, or else the library, or nothing.
    pub file: Rc<str>,
    /// It is zero if it is not known.
    pub line: i64,
}

impl Call {
    /// `file:line`, as far as that is known.
    pub fn place(&self) -> String {
        if self.line > 0 { format!("{}:{}", self.file, self.line) } else { self.file.to_string() }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.place();
        write!(out, "{}{}{place}", self.function, if place.is_empty() { "" } else { "  " })
    }
}

/// Makes calls of frames. A file under the current folder is named from there.
pub struct Calls {
    folder: PathBuf,
    files: HashMap<Rc<str>, Rc<str>>,
}

impl Calls {
    pub fn new() -> Self {
        Calls { folder: std::env::current_dir().unwrap_or_default(), files: HashMap::new() }
    }

    pub fn of(&mut self, frame: &Frame) -> Call {
        let shorten = |file: &Rc<str>| {
            let relative =
                Path::new(&**file).strip_prefix(&self.folder).ok().filter(|_| self.folder.parent().is_some());
            relative.and_then(Path::to_str).map_or(file.clone(), Rc::from)
        };
        let file = match frame {
            _ if frame.line > 0 || !frame.file.is_empty() => {
                self.files.entry(frame.file.clone()).or_insert_with_key(shorten).clone()
            }
            _ if frame.is_in_program || frame.symbol.is_empty() => Rc::default(),
            _ => frame.object.rsplit('/').next().unwrap_or_default().into(),
        };
        Call { function: frame.function.clone(), file, line: frame.line.max(0) }
    }
}
