//! A checksum against accidents, not against attacks.

#[inline]
pub(crate) fn digest(values: impl IntoIterator<Item = usize>) -> u32 {
    values.into_iter().fold(0x6a09_e667, mix)
}

/// Adds `value` to a hash of 64 bits, wide enough to stand for what it was made of.
#[cfg(any(has_guard, all(has_os, feature = "profile")))]
#[inline(always)]
pub(crate) fn mix_widely(hash: u64, value: u64) -> u64 {
    let product = u128::from(hash ^ value ^ 0x6a09_e667_f3bc_c908) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// A hash of the address and the size in the file of each of an ELF object's segments. Profiles store it, so it and
/// [`mix_widely`] must not change.
#[cfg(any(has_guard, all(has_os, feature = "profile")))]
pub(crate) fn shape_of(segments: impl Iterator<Item = [u64; 2]>) -> u64 {
    segments.flatten().fold(0, mix_widely)
}

/// Adds `value` to a [`digest`].
#[inline(always)]
pub(crate) fn mix(sum: u32, value: usize) -> u32 {
    /// It is odd, so a product loses no bit, and has no pattern: it is 2^32 over the golden ratio.
    const SCRAMBLE: u32 = 0x9e37_79b1;
    // An overrun often writes the same bytes to both halves of a word, which must not cancel out.
    let folded = value as u32 ^ ((value as u64 >> 32) as u32).wrapping_mul(SCRAMBLE);
    (sum ^ folded).wrapping_mul(SCRAMBLE).rotate_left(15)
}

#[cfg(all(test, has_guard, not(loom)))]
mod tests {
    #[test]
    fn the_shape_that_profiles_store_stays_the_same() {
        assert_eq!(super::shape_of([[0, 0x5e0], [0x1000, 0x16d]].into_iter()), 15_827_087_797_494_544_778);
    }
}
