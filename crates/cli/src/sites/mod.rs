//! Call sites: stacks, added up under the first frame that is the user's. It touches `replay` and `read`.

pub mod growth;
pub mod owner;
pub mod sources;

use crate::read::profile::{Amounts, Frame, HeapProfile};
use owner::Owner;
use std::collections::BTreeMap;
use std::path::Path;

/// A place in the source, which is the same in every profile of one build.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Call {
    pub function: String,
    /// `file:line`, or else the library, or nothing.
    pub place: String,
}

impl Call {
    /// A file under `folder` is named from there.
    pub fn of(frame: &Frame, folder: &Path) -> Call {
        let file = Path::new(&*frame.file);
        let file =
            file.strip_prefix(folder).ok().filter(|_| folder.parent().is_some()).unwrap_or(file).display();
        let place = match frame {
            Frame { line: 1.., .. } => format!("{file}:{}", frame.line),
            _ if !frame.file.is_empty() => file.to_string(),
            _ if frame.is_in_program || frame.symbol.is_empty() => String::new(),
            _ => frame.object.rsplit('/').next().unwrap_or_default().into(),
        };
        Call { function: frame.function.to_string(), place }
    }
}

impl std::fmt::Display for Call {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}{}{}", self.function, if self.place.is_empty() { "" } else { "  " }, self.place)
    }
}

/// A call, and then some of its callers.
pub type Site = Vec<Call>;

/// Each site has up to `depth` calls. Where a stack has no frame of the user's, the next best owner's stand in.
pub fn of(profile: &HeapProfile, depth: usize) -> BTreeMap<Site, Amounts> {
    let owners: Vec<Owner> = profile.frames.iter().map(Owner::of).collect();
    let mut by_frames: BTreeMap<Vec<u32>, Amounts> = BTreeMap::new();
    for stack in &profile.stacks {
        let best = stack.frames.iter().map(|&frame| owners[frame as usize]).max();
        let frames = stack.frames.iter().copied().filter(|&frame| Some(owners[frame as usize]) == best);
        *by_frames.entry(frames.take(depth).collect()).or_default() += stack.amounts;
    }
    let (mut sites, folder) = (BTreeMap::<Site, Amounts>::new(), std::env::current_dir().unwrap_or_default());
    for (frames, amounts) in by_frames {
        let mut site: Site =
            frames.iter().map(|&frame| Call::of(&profile.frames[frame as usize], &folder)).collect();
        if site.is_empty() {
            site.push(Call { function: "(no call stack)".into(), place: String::new() });
        }
        *sites.entry(site).or_default() += amounts;
    }
    sites
}
