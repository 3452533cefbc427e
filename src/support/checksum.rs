//! A checksum against accidents, not against attacks.

#[inline]
pub(crate) fn digest(values: impl IntoIterator<Item = usize>) -> u32 {
    values.into_iter().fold(0x6a09_e667, mix)
}

/// Adds `value` to a hash of 64 bits, wide enough to stand for what it was made of.
#[cfg(has_sampler)]
#[inline(always)]
pub(crate) fn mix_widely(hash: u64, value: u64) -> u64 {
    let product = u128::from(hash ^ value ^ 0x6a09_e667_f3bc_c908) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// Adds `value` to a [`digest`].
#[inline(always)]
pub(crate) fn mix(sum: u32, value: usize) -> u32 {
    let folded = value as u32 ^ (value as u64 >> 32) as u32;
    (sum ^ folded).wrapping_mul(0x9e37_79b1).rotate_left(15)
}
