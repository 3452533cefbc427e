//! What a build with `--cfg counted` tells the suite `counts`, and asks of it. No other build has this code, and it is
//! not public API.

use core::ops::Deref;
use core::ptr;
use core::sync::atomic::{self, Ordering};
use std::sync::OnceLock;

/// Something that may make threads wait for each other.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// The lock at this address has been taken.
    Lock(usize),
    /// The atomic at this address is written, by a store or a read-modify-write.
    Write(usize),
    /// The system is called.
    SystemCall,
}

/// The machine that the suite plays. Its functions must not use the allocator that is being counted.
#[derive(Debug)]
pub struct Machine {
    /// It is told of each event, on the thread that causes it.
    pub note: fn(Event),
    /// The time, in milliseconds.
    pub now_ms: fn() -> u32,
    /// The number of processors.
    pub processors: fn() -> usize,
}

/// The suite sets it before the first call.
pub static MACHINE: OnceLock<Machine> = OnceLock::new();

pub(crate) fn note(event: Event) {
    MACHINE.get().inspect(|machine| (machine.note)(event));
}

/// An atomic whose writes are noted. The methods that write shadow those of the inner type.
macro_rules! counted {
    ($($name:ident: $value:ty, $($write:ident)*;)*) => {$(
        #[repr(transparent)]
        pub(crate) struct $name(atomic::$name);

        impl Deref for $name {
            type Target = atomic::$name;

            fn deref(&self) -> &atomic::$name {
                &self.0
            }
        }

        #[allow(dead_code, reason = "a write that comes into use must not go uncounted")]
        impl $name {
            pub(crate) const fn new(value: $value) -> Self {
                $name(atomic::$name::new(value))
            }

            fn written(&self) -> &atomic::$name {
                note(Event::Write(ptr::from_ref(self).addr()));
                &self.0
            }

            pub(crate) fn store(&self, value: $value, order: Ordering) {
                self.written().store(value, order);
            }

            $(pub(crate) fn $write(&self, value: $value, order: Ordering) -> $value {
                self.written().$write(value, order)
            })*

            pub(crate) fn compare_exchange(&self, old: $value, new: $value, success: Ordering, failure: Ordering) -> Result<$value, $value> {
                self.written().compare_exchange(old, new, success, failure)
            }

            pub(crate) fn fetch_update(&self, success: Ordering, failure: Ordering, change: impl FnMut($value) -> Option<$value>) -> Result<$value, $value> {
                self.written().fetch_update(success, failure, change)
            }
        }
    )*};
}

counted! {
    AtomicBool: bool, swap fetch_and fetch_or;
    AtomicIsize: isize, swap fetch_and fetch_or fetch_add fetch_sub fetch_max fetch_min;
    AtomicU16: u16, swap fetch_and fetch_or fetch_add fetch_sub fetch_max fetch_min;
    AtomicU32: u32, swap fetch_and fetch_or fetch_add fetch_sub fetch_max fetch_min;
    AtomicUsize: usize, swap fetch_and fetch_or fetch_add fetch_sub fetch_max fetch_min;
}
