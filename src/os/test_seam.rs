//! Lets a test count the system calls of its own thread, make them fail, and play another system.

use super::system::Syscall;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;

std::thread_local! {
    static CALLS: Cell<usize> = const { Cell::new(0) };
    static CLOCK: Cell<Option<u32>> = const { Cell::new(None) };
    pub(crate) static THREAD_NAME: Cell<Option<usize>> = const { Cell::new(None) };
    /// A bit for each processor that the thread may run on.
    pub(crate) static PROCESSORS: Cell<Option<usize>> = const { Cell::new(None) };
    pub(crate) static IGNORES_ADVICE: Cell<bool> = const { Cell::new(false) };
    pub(crate) static LACKS_ALIGNED_ROOM: Cell<bool> = const { Cell::new(false) };
    pub(crate) static LACKS_FENCE: Cell<bool> = const { Cell::new(false) };
    pub(crate) static OTHERS_WERE_KILLED: Cell<bool> = const { Cell::new(false) };
    pub(crate) static REFUSES_SLOWLY: Cell<bool> = const { Cell::new(false) };
    /// The sleeps on a futex, and those of them that lasted their whole time of over half a second.
    pub(crate) static SLEEPS: Cell<usize> = const { Cell::new(0) };
    pub(crate) static UNWOKEN_SLEEPS: Cell<usize> = const { Cell::new(0) };
    static HOOK: Cell<Option<NonNull<dyn Fn()>>> = const { Cell::new(None) };
    static REFUSED: Cell<(usize, usize, Option<Syscall>)> = const { Cell::new((0, 0, None)) };
}

/// Runs `work`, and `hook` before each of its calls for memory and each huge page that it touches. Calls that the hook
/// itself makes are not hooked. Nor is Windows's commit, which is made under an arena's lock.
pub(crate) fn hooking<T>(hook: &dyn Fn(), work: impl FnOnce() -> T) -> T {
    struct Unhook;
    impl Drop for Unhook {
        fn drop(&mut self) {
            HOOK.set(None);
        }
    }
    // SAFETY: only the lifetime changes, and the hook is forgotten before that ends.
    HOOK.set(Some(unsafe { core::mem::transmute::<&dyn Fn(), NonNull<dyn Fn()>>(hook) }));
    let _unhook = Unhook;
    work()
}

pub(super) fn run_hook() {
    if let Some(hook) = HOOK.take() {
        // SAFETY: the `hooking` that set it has not returned.
        unsafe { hook.as_ref()() };
        HOOK.set(Some(hook));
    }
}

pub(super) fn refuses(call: Syscall) -> bool {
    if matches!(call, Syscall::Map | Syscall::Unmap | Syscall::Remap | Syscall::Advise) {
        run_hook();
    }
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

/// Notes a sleep of up to `micros` on a futex, which has just returned `result`.
#[cfg(any(target_os = "linux", target_os = "android"))]
pub(super) fn count_sleep(micros: u32, result: core::ffi::c_long) {
    let has_run_out = result < 0 && std::io::Error::last_os_error().raw_os_error() == Some(libc::ETIMEDOUT);
    SLEEPS.set(SLEEPS.get() + 1);
    UNWOKEN_SLEEPS.set(UNWOKEN_SLEEPS.get() + usize::from(has_run_out && micros > 500_000));
}

pub(super) fn clock() -> Option<u32> {
    CLOCK.get()
}

pub(crate) fn stop_clock(now: u32) {
    CLOCK.set(Some(now));
}
