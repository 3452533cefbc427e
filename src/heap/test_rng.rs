//! Seeded numbers for the core's tests.

/// Gives a function from a bound to the next number below it.
pub(super) fn seeded(mut state: u32) -> impl FnMut(usize) -> usize {
    move |bound| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 12) as usize % bound
    }
}
