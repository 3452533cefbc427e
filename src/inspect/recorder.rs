//! Writing down every call to an allocator. `docs/formats.md` describes the trace.

use super::holder::Holder;
use super::trace_line::{Event, HEADER, MOST_CALLERS, PLAIN, WITH_CALLERS};
use crate::lock::{Lock, Spin, with_no_unwinding};
use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::fmt;
use core::panic::RefUnwindSafe;

/// Where a [`Recorder`] sends its trace. Any `Fn(&str)` is one, and so are a `TraceFile` and a
/// [`Ring`](super::Ring).
///
/// ```
/// use snugalloc::inspect::{Recorder, TraceSink};
/// use std::alloc::{GlobalAlloc, Layout, System};
///
/// struct Count(std::cell::Cell<usize>);
///
/// impl TraceSink for Count {
///     fn write_line(&self, _: &str) {
///         self.0.set(self.0.get() + 1);
///     }
/// }
///
/// let recorder: Recorder<System, Count> = Recorder::new(System, Count(0.into()));
/// // SAFETY: the block is freed with its layout.
/// unsafe { recorder.dealloc(recorder.alloc(Layout::new::<u64>()), Layout::new::<u64>()) };
/// assert_eq!(recorder.sink().0.get(), 3); // The version, `a` and `f`.
/// ```
pub trait TraceSink {
    /// Takes one line, which ends in a newline. It runs under the recorder's lock. A panic aborts.
    ///
    /// What it allocates through the recorder is not recorded, so it should free that before it returns.
    /// Without `std` and behind a spinlock, it must not allocate through the recorder at all. It must not
    /// use anything that itself allocates at other times, such as `print!`: it would be called from there.
    fn write_line(&self, line: &str);

    /// Whether to record the call under way. It is asked before the lock is taken, and must not allocate.
    fn is_listening(&self) -> bool {
        true
    }

    /// Takes a call in place of its line, and tells whether it has. Not public API: it is for [`Ring`](super::Ring).
    #[doc(hidden)]
    #[inline(always)]
    fn write_event(&self, _event: Event, _callers: Option<&[usize]>) -> bool {
        false
    }
}

impl<F: Fn(&str)> TraceSink for F {
    fn write_line(&self, line: &str) {
        self(line);
    }
}

/// Wraps an allocator, and writes a line for each call. The program `snug` reads the result.
///
/// Each call and its line are under one lock, so the trace has the order in which the calls took effect.
/// A block's slot is its address, so no table is kept.
///
/// `L` is the recorder's own lock. Where an interrupt handler allocates, it must be `CriticalSection` too.
///
/// `fork` is safe with any sink. The child records nothing if the parent had other threads, any of which the
/// sink may be waiting for. Where the C library cannot tell that, it records nothing if one was in a call.
///
/// ```
/// use snugalloc::{StaticHeap, inspect::Recorder};
///
/// fn send(line: &str) {
///     eprint!("{line}"); // On a device: write it to a serial port.
/// }
///
/// static HEAP: Recorder<StaticHeap<8192>> = Recorder::new(StaticHeap::new(), send);
///
/// // SAFETY: the size is not zero.
/// unsafe { std::alloc::GlobalAlloc::alloc(&HEAP, std::alloc::Layout::new::<u64>()) };
/// assert_eq!(HEAP.inner().stats().used_blocks, 1);
/// ```
pub struct Recorder<A, S = fn(&str), L = Spin> {
    inner: A,
    lock: L,
    /// The operations that were sent. The lock guards this and the next.
    sent: Cell<u32>,
    /// Whether a call is under way: some locks let their holder in again.
    is_busy: Cell<bool>,
    sink: S,
    is_marked: bool,
    callers: Option<fn(&mut [usize]) -> usize>,
    holder: Holder,
}

// SAFETY: the cells are used only under the lock.
unsafe impl<A: Sync, S: Sync, L: Lock + Sync> Sync for Recorder<A, S, L> {}

// No panic can leave the cells half changed: it would abort.
impl<A: RefUnwindSafe, S: RefUnwindSafe, L> RefUnwindSafe for Recorder<A, S, L> {}

impl<A, S: TraceSink, L: Lock> Recorder<A, S, L> {
    /// Records the calls to `inner`. The first line, which gives the format's version, comes with the
    /// first call.
    #[must_use]
    pub const fn new(inner: A, sink: S) -> Self {
        Recorder {
            inner,
            lock: L::INIT,
            sent: Cell::new(0),
            is_busy: Cell::new(false),
            sink,
            is_marked: false,
            callers: None,
            holder: Holder::new(),
        }
    }

    /// The same, for a sink that can lose or damage lines, as a serial port does. Each line ends in a comment with its
    /// number and a checksum, so that `snug` notices.
    #[must_use]
    pub const fn marked(inner: A, sink: S) -> Self {
        let mut recorder = Self::new(inner, sink);
        recorder.is_marked = true;
        recorder
    }

    /// As [`marked`](Self::marked), with return addresses in each request's mark, so that `snug play --elf` can name
    /// its source.
    ///
    /// `callers` fills the start of its argument with those of the calls under way, the innermost first, and
    /// returns their count. They are addresses as the ELF file has them. It is called from inside the recorder, so it
    /// has to go past some frames of the allocator and of `alloc`, which `snug` leaves out. The rules of
    /// [`TraceSink::write_line`] hold for it too. `firmware/examples/src/stack.rs`, in the repository, has one that
    /// follows frame pointers.
    ///
    /// ```
    /// use snugalloc::{StaticHeap, inspect::Recorder};
    ///
    /// fn callers(addresses: &mut [usize]) -> usize {
    ///     addresses[..2].copy_from_slice(&[0x4a1, 0x13b]); // On a device: walk the stack.
    ///     2
    /// }
    ///
    /// fn send(line: &str) {
    ///     assert!(line.starts_with('#') || line.contains("@4a1,13b"));
    /// }
    ///
    /// static HEAP: Recorder<StaticHeap> = Recorder::with_callers(StaticHeap::new(), send, callers);
    ///
    /// // SAFETY: the size is not zero.
    /// unsafe { std::alloc::GlobalAlloc::alloc(&HEAP, std::alloc::Layout::new::<u64>()) };
    /// ```
    #[must_use]
    pub const fn with_callers(inner: A, sink: S, callers: fn(&mut [usize]) -> usize) -> Self {
        let mut recorder = Self::marked(inner, sink);
        recorder.callers = Some(callers);
        recorder
    }

    /// The allocator that does the work. Calls made straight to it are not recorded.
    pub const fn inner(&self) -> &A {
        &self.inner
    }

    /// Where the lines go.
    pub const fn sink(&self) -> &S {
        &self.sink
    }

    /// Runs `work` under the lock, and tells it whether it is the outermost call there.
    fn locked<T>(&self, work: impl FnOnce(bool) -> T) -> T {
        self.lock.with(|| {
            let was_busy = self.is_busy.replace(true);
            self.holder.set(true);
            let result = work(!was_busy);
            self.holder.set(false);
            self.is_busy.set(was_busy);
            result
        })
    }

    /// Makes `call`, and sends the line of what `describe` makes of its result.
    fn record(&self, call: &dyn Fn() -> *mut u8, describe: &dyn Fn(usize) -> Event) -> *mut u8 {
        with_no_unwinding(|| {
            if self.holder.is_this_thread() {
                return Holder::undivided(call);
            }
            if !self.sink.is_listening() || !self.holder.enter() {
                return call();
            }
            let block = self.locked(|is_outermost| {
                let block = Holder::undivided(call);
                if is_outermost {
                    self.send(describe(block.addr()));
                }
                block
            });
            self.holder.leave();
            block
        })
    }

    fn send(&self, event: Event) {
        match self.callers {
            Some(callers) if !matches!(event, Event::Freed { .. }) => self.send_with_callers(event, callers),
            _ => self.send_in::<PLAIN>(event, None),
        }
    }

    /// A device's stack is small, so only this call has room for the addresses.
    #[inline(never)]
    fn send_with_callers(&self, event: Event, callers: fn(&mut [usize]) -> usize) {
        let mut addresses = [0; MOST_CALLERS];
        let count = callers(&mut addresses).min(MOST_CALLERS);
        self.send_in::<WITH_CALLERS>(event, Some(&addresses[..count]));
    }

    /// `ROOM` is enough for the line.
    #[inline(always)]
    fn send_in<const ROOM: usize>(&self, event: Event, callers: Option<&[usize]>) {
        if !self.sink.write_event(event, callers) {
            let (number, callers) = (self.next_number(), callers.unwrap_or_default());
            self.sink.write_line(event.line(&mut [0; ROOM], self.is_marked.then_some(number), callers));
        }
    }

    /// That of the next line, before the first of which it sends the header.
    fn next_number(&self) -> u32 {
        if self.sent.get() == 0 {
            self.sink.write_line(HEADER);
        }
        self.sent.set(self.sent.get().checked_add(1).unwrap_or(1));
        self.sent.get()
    }

    fn record_new(&self, layout: Layout, call: &dyn Fn() -> *mut u8) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        self.record(call, &|block| match block {
            0 => Event::Failed { size, align },
            _ => Event::Allocated { block, size, align },
        })
    }
}

// SAFETY: every call goes to the inner allocator as it came.
unsafe impl<A: GlobalAlloc, S: TraceSink, L: Lock> GlobalAlloc for Recorder<A, S, L> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        self.record_new(layout, &|| unsafe { self.inner.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller guarantees that the size is not zero.
        self.record_new(layout, &|| unsafe { self.inner.alloc_zeroed(layout) })
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        let free = || {
            // SAFETY: the caller guarantees that `ptr` is live and has this layout. It came from the inner allocator.
            unsafe { self.inner.dealloc(ptr, layout) };
            ptr
        };
        self.record(&free, &|block| Event::Freed { block });
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let old = ptr.addr();
        // SAFETY: the caller guarantees that `ptr` is live and has this layout, and that `new_size` is valid and not
        // zero. The block came from the inner allocator.
        let resize = || unsafe { self.inner.realloc(ptr, layout, new_size) };
        self.record(&resize, &|new| match new {
            0 => Event::Failed { size: new_size, align: layout.align() },
            _ => Event::Resized { block: old, size: new_size, new },
        })
    }
}

impl<A: fmt::Debug, S, L> fmt::Debug for Recorder<A, S, L> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Recorder").field("inner", &self.inner).finish_non_exhaustive()
    }
}
