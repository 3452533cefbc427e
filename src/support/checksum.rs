//! A checksum against accidents, not against attacks.

#[inline]
pub(crate) fn digest(values: impl IntoIterator<Item = usize>) -> u32 {
    values.into_iter().fold(0x6a09_e667, mix)
}

/// Adds `value` to a [`digest`].
#[inline(always)]
pub(crate) fn mix(sum: u32, value: usize) -> u32 {
    let folded = value as u32 ^ (value as u64 >> 32) as u32;
    (sum ^ folded).wrapping_mul(0x9e37_79b1).rotate_left(15)
}
