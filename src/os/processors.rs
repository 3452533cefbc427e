//! Which processors the threads may run on.

use super::system;
use crate::support::sync::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// Processors beyond this many are not told apart.
const WORDS: usize = 1024 / usize::BITS as usize;

/// A bit for each processor. All zeros is an empty set. Relaxed: it is a hint.
pub(crate) struct ProcessorSet([AtomicUsize; WORDS]);

impl ProcessorSet {
    /// Adds those that this thread may run on, if the system tells, and gives the number in the set.
    pub(crate) fn add_this_threads(&self) -> usize {
        let mut allowed = [0; WORDS];
        system::find_processors(&mut allowed);
        #[cfg(test)]
        if let Some(processors) = super::test_seam::PROCESSORS.get() {
            allowed = core::array::from_fn(|word| if word == 0 { processors } else { 0 });
        }
        #[cfg(counted)]
        if let Some(machine) = crate::support::sync::counted::MACHINE.get() {
            return (machine.processors)();
        }
        let add = |(word, bits): (&AtomicUsize, usize)| {
            if bits & !word.load(Relaxed) != 0 {
                word.fetch_or(bits, Relaxed);
            }
            word.load(Relaxed).count_ones() as usize
        };
        self.0.iter().zip(allowed).map(add).sum()
    }
}
