//! Which processors the threads may run on.

use super::system;
use crate::support::sync::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

/// Processors beyond this many are not told apart.
const WORDS: usize = 1024 / usize::BITS as usize;

/// All zeros is an empty set. Relaxed: it is a hint.
pub(crate) struct ProcessorSet {
    count: AtomicUsize,
    bits: [AtomicUsize; WORDS],
}

impl ProcessorSet {
    pub(crate) fn count(&self) -> usize {
        #[cfg(counted)]
        if let Some(machine) = crate::support::sync::counted::MACHINE.get() {
            return (machine.processors)();
        }
        self.count.load(Relaxed)
    }

    /// Adds those that this thread may run on, if the system tells, and gives the number in the set.
    #[cold]
    pub(crate) fn add_this_threads(&self) -> usize {
        let mut allowed = [0; WORDS];
        system::find_processors(&mut allowed);
        #[cfg(test)]
        if let Some(processors) = super::test_seam::PROCESSORS.get() {
            allowed = core::array::from_fn(|word| if word == 0 { processors } else { 0 });
        }
        for (word, bits) in
            self.bits.iter().zip(allowed).filter(|(word, bits)| bits & !word.load(Relaxed) != 0)
        {
            let new = bits & !word.fetch_or(bits, Relaxed);
            self.count.fetch_add(new.count_ones() as usize, Relaxed);
        }
        self.count()
    }
}
