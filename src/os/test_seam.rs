//! Lets a test count the system calls of its own thread, make them fail, and play another system.

use super::system::Syscall;
use core::cell::Cell;
use core::ops::Range;

std::thread_local! {
    static CALLS: Cell<usize> = const { Cell::new(0) };
    static CLOCK: Cell<Option<u32>> = const { Cell::new(None) };
    pub(crate) static THREAD_NAME: Cell<Option<usize>> = const { Cell::new(None) };
    pub(crate) static IGNORES_ADVICE: Cell<bool> = const { Cell::new(false) };
    pub(crate) static LACKS_ALIGNED_ROOM: Cell<bool> = const { Cell::new(false) };
    pub(crate) static LACKS_FENCE: Cell<bool> = const { Cell::new(false) };
    pub(crate) static OTHERS_WERE_KILLED: Cell<bool> = const { Cell::new(false) };
    pub(crate) static REFUSES_SLOWLY: Cell<bool> = const { Cell::new(false) };
    static REFUSED: Cell<(usize, usize, Option<Syscall>)> = const { Cell::new((0, 0, None)) };
}

pub(super) fn refuses(call: Syscall) -> bool {
    let (number, (start, end, kind)) = (CALLS.replace(CALLS.get() + 1), REFUSED.get());
    let is_refused = (start..end).contains(&number) && kind.is_none_or(|kind| kind == call);
    if is_refused && REFUSES_SLOWLY.get() {
        std::thread::sleep(core::time::Duration::from_micros(20));
    }
    is_refused
}

/// Runs `work` and counts its calls. Those whose numbers are in `refused` fail, if they are of `kind`.
pub(crate) fn refusing<T>(
    refused: Range<usize>,
    kind: Option<Syscall>,
    work: impl FnOnce() -> T,
) -> (T, usize) {
    CALLS.set(0);
    REFUSED.set((refused.start, refused.end, kind));
    let result = work();
    REFUSED.set((0, 0, None));
    (result, CALLS.get())
}

pub(super) fn clock() -> Option<u32> {
    CLOCK.get()
}

pub(crate) fn stop_clock(now: u32) {
    CLOCK.set(Some(now));
}
