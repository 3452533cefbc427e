//! Which blocks are sampled, and how many each one stands for.
//!
//! Every byte has the same chance, so the distances between samples are exponential and no pattern of requests can
//! hide between them. A block that had the chance `p` counts as `1 / p` blocks, which makes every sum unbiased.
//!
//! The C library's mathematics are not used: a program may have a `log` of its own.

use crate::support::checksum::mix_widely;

/// Counts of blocks are fixed-point numbers, in which this is one block.
pub(crate) const ONE_BLOCK: u64 = 256;

/// What a sample adds to a sum.
#[derive(Clone, Copy, Default)]
pub(crate) struct Weight {
    /// In units of [`ONE_BLOCK`].
    pub(crate) blocks: u64,
    pub(crate) bytes: u64,
}

pub(super) struct Odds {
    /// The mean distance between samples. At 1, every block is one.
    interval: f64,
    state: u64,
}

impl Odds {
    pub(super) fn new(interval: usize, seed: u64) -> Self {
        Odds { interval: interval as f64, state: seed }
    }

    /// The bytes that pass before the next one that is sampled.
    pub(super) fn distance(&mut self) -> usize {
        if self.interval == 1.0 {
            return 0;
        }
        self.state = self.state.wrapping_add(0xa076_1d64_78bd_642f);
        let uniform =
            ((mix_widely(mix_widely(0, self.state), self.state) >> 11) + 1) as f64 / (1_u64 << 53) as f64;
        (-libm::log(uniform) * self.interval) as usize
    }

    /// The weight of a sampled block of `size` bytes. An empty one has the chance of one byte.
    pub(super) fn weight(&self, size: usize) -> Weight {
        /// At this many intervals the chance is 1 to the last bit.
        const CERTAIN: f64 = 40.0;
        const SMALL: f64 = 0.125;
        let intervals = size.max(1) as f64 / self.interval;
        if self.interval == 1.0 || intervals > CERTAIN {
            return Weight { blocks: ONE_BLOCK, bytes: size as u64 };
        }
        let blocks = if intervals < SMALL {
            // The series is right to six digits here, and is quicker.
            1.0 / intervals + 0.5 + intervals * (1.0 / 12.0)
        } else {
            -1.0 / libm::expm1(-intervals)
        };
        Weight {
            blocks: (blocks * ONE_BLOCK as f64 + 0.5) as u64,
            bytes: (blocks * size as f64 + 0.5) as u64,
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn estimates_are_unbiased_for_sizes_that_take_turns() {
        // They add up to the interval, so a fixed distance would always hit the same one.
        const SIZES: [usize; 5] = [0, 1, 63, 192, 256];
        const ROUNDS: u64 = 2_000_000;
        let mut odds = Odds::new(512, 1);
        let (mut left, mut sums) = (odds.distance(), [(0, 0); 5]);
        for (size, sum) in (0..ROUNDS).flat_map(|_| SIZES.into_iter().zip(0..)) {
            left = left.checked_sub(size.max(1)).unwrap_or_else(|| {
                sums[sum] = (sums[sum].0 + odds.weight(size).blocks, sums[sum].1 + odds.weight(size).bytes);
                odds.distance()
            });
        }
        for (size, (blocks, bytes)) in SIZES.into_iter().zip(sums) {
            let error = 4.0 * (512.0 / size.max(1) as f64 / ROUNDS as f64).sqrt() + 0.002;
            let is_near = |sum: u64, truth: u64| (sum as f64 - truth as f64).abs() <= error * truth as f64;
            assert!(
                is_near(blocks, ROUNDS * ONE_BLOCK) && is_near(bytes, ROUNDS * size as u64),
                "{size}: {sums:?}"
            );
        }
    }
}
