//! Asserting invariants in a debug build. Each structure states its own where it is defined.

/// Throughout `hosted`, this takes the place of the standard macro, whose panic would allocate and unwind in the middle
/// of a call. It prints one line and aborts.
macro_rules! debug_assert {
    ($condition:expr) => {
        if cfg!(debug_assertions) {
            $crate::hosted::invariant::expect($condition, stringify!($condition));
        }
    };
}

#[inline(always)]
#[track_caller]
pub(super) fn expect(holds: bool, condition: &str) {
    #[cold]
    fn abort(condition: &str, place: &core::panic::Location<'_>) -> ! {
        crate::os::report(format_args!(
            "snugalloc: broken invariant, or a damaged heap, at {}:{}: {condition}",
            place.file(),
            place.line()
        ));
        std::process::abort()
    }
    if !holds {
        abort(condition, core::panic::Location::caller());
    }
}
