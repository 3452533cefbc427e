//! Which profiles `snug top` and `snug view` add up, and which they compare.

use crate::failure::Failure;
use crate::read::input::Input;
use crate::read::profile::HeapProfile;
use crate::sites::survey::{Survey, are_siblings};
use snugalloc::profile::Namer;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Combining {
    /// Add the profiles up, even if they are two
    #[arg(long)]
    sum: bool,
    /// Show what grew since these earlier profiles, which are added up too
    #[arg(long, value_name = "EARLIER", num_args = 1..)]
    pub since: Vec<PathBuf>,
}

/// Sees to it that each of the files or folders of `--elf` is there.
pub fn expect_present(paths: &[PathBuf]) -> Result<(), Failure> {
    paths
        .iter()
        .try_for_each(|path| path.metadata().map(drop).map_err(|error| Failure::of(path.display(), error)))
}

impl Combining {
    pub fn is_asked_for(&self) -> bool {
        self.sum || !self.since.is_empty()
    }

    /// `first` is open already. Names are also looked for in the `elves`.
    pub fn survey(&self, first: Input, others: &[PathBuf], elves: &[PathBuf]) -> Result<Survey, Failure> {
        expect_present(elves)?;
        let mut namer = Namer::new(elves);
        let mut read =
            |input: Result<Input, Failure>| HeapProfile::read(input?, &mut namer, !elves.is_empty());
        let inputs = [Ok(first)].into_iter().chain(others.iter().map(|path| Input::open(path)));
        let mut now = inputs.map(&mut read).collect::<Result<Vec<HeapProfile>, Failure>>()?;
        let mut before = self
            .since
            .iter()
            .map(|path| read(Input::open(path)))
            .collect::<Result<Vec<HeapProfile>, Failure>>()?;
        if !self.is_asked_for() && matches!(&now[..], [one, other] if !are_siblings(one, other)) {
            before.push(now.remove(0));
        }
        Ok(Survey::new(now, before))
    }
}
