//! A trace kept in RAM, at a few bytes a call. `docs/formats.md` describes its layout, which `snug` reads from dumps.

use super::packed::{Line, MOST_RECORD, NUMBER, Payload, Stack, numbers_of, spell};
use super::recorder::TraceSink;
use super::trace_line::Event;
use crate::lock::{Lock, Spin, with_no_unwinding};
use crate::support::checksum::digest;
use core::cell::UnsafeCell;
use core::fmt;
use core::ops::Deref;

const MAGIC: [u8; 8] = *b"snugring";
const VERSION: u32 = 1;
/// The lists into which the stacks are hashed. A table of 2 KiB has about two stacks for each.
const BUCKETS: usize = 32;
/// What an entry of the table has before its stack: the link to the next of its list, and the stack's length.
const ENTRY_FRONT: usize = 3;
/// What a line's first byte says that it has.
const RECORDS: usize = 0;
const STACK: usize = 1;

/// The newest of the records, in a circle of bytes.
#[derive(Clone, Copy)]
#[repr(C)]
struct Tail {
    start: u32,
    len: u32,
    /// How many calls came before its first.
    number: u32,
}

/// It is all zero until the first call, so that a static ring takes no flash.
#[repr(C)]
struct State<const N: usize> {
    magic: [u8; 8],
    version: u32,
    capacity: u32,
    /// The bytes before the circle, which are for the table of stacks, and those of them that are filled.
    table_room: u32,
    table_len: u32,
    /// The first block's address, low byte first.
    base: [u8; 8],
    /// The records that have not been overwritten, and those of them that have not been drained.
    kept: Tail,
    unsent: Tail,
    recorded: u32,
    lost: u32,
    table_sent: u32,
    /// A link is one more than an entry's place, or zero.
    buckets: [u16; BUCKETS],
    bytes: [u8; N],
}

/// A [`TraceSink`] that keeps the trace in `N` bytes of RAM, at about 6 bytes a call. It sends nothing under the recorder's lock.
///
/// The main loop may [`drain`](Self::drain) it, or `snug` can read it from a dump of RAM. When it is full, each call overwrites
/// the oldest. With `Recorder::with_callers`, half of it (up to 64 KiB) is a table that has each different stack once.
///
/// `N` is from 512 bytes to 1 GiB. `L` is its lock: where an interrupt handler allocates, it must be `CriticalSection` too. It
/// must be the recorder's own sink: it keeps no text, and counts a line that is written to it as lost.
///
/// ```
/// use snugalloc::StaticHeap;
/// use snugalloc::inspect::{Recorder, Ring};
///
/// static HEAP: Recorder<StaticHeap<8192>, Ring<1024>> = Recorder::new(StaticHeap::new(), Ring::new());
///
/// // SAFETY: the size is not zero.
/// unsafe { std::alloc::GlobalAlloc::alloc(&HEAP, std::alloc::Layout::new::<u64>()) };
/// for line in HEAP.sink().drain() {
///     print!("{line}"); // On a device: write it to a serial port.
/// }
/// assert_eq!(HEAP.sink().lost(), 0);
/// ```
#[repr(C)]
pub struct Ring<const N: usize, L = Spin> {
    state: UnsafeCell<State<N>>,
    lock: L,
}

// SAFETY: the state is plain data, and is reached only under the lock.
unsafe impl<const N: usize, L: Lock + Sync> Sync for Ring<N, L> {}

// No panic can leave the state half changed: it would abort.
impl<const N: usize, L> core::panic::RefUnwindSafe for Ring<N, L> {}

impl Tail {
    const EMPTY: Tail = Tail { start: 0, len: 0, number: 0 };

    /// The place that lies `distance` bytes after its start, which is at most once round.
    fn place(self, circle: &[u8], distance: u32) -> usize {
        let place = (self.start + distance) as usize;
        place.checked_sub(circle.len()).unwrap_or(place)
    }

    /// Its first record, which may go round the circle's end.
    fn first(self, circle: &[u8]) -> [&[u8]; 2] {
        let (before, from) = circle.split_at(self.start as usize);
        let len = usize::from(from[0]);
        [&from[..len.min(from.len())], &before[..len.saturating_sub(from.len())]]
    }

    fn drop_first(&mut self, circle: &[u8]) {
        let len = u32::from(circle[self.start as usize]);
        *self = Tail {
            start: self.place(circle, len) as u32,
            len: self.len - len,
            number: self.number.wrapping_add(1),
        };
    }
}

impl<const N: usize> State<N> {
    /// Only the first call does anything.
    #[inline(always)]
    fn set_up(&mut self, event: Event, has_callers: bool) {
        if self.capacity != 0 {
            return;
        }
        let base = if let Event::Allocated { block, .. } = event { block } else { 0 };
        (self.magic, self.version, self.capacity, self.base) =
            (MAGIC, VERSION, N as u32, (base as u64).to_le_bytes());
        self.table_room = if has_callers { (N / 2).min(u16::MAX.into()) as u32 } else { 0 };
    }

    fn base(&self) -> usize {
        u64::from_le_bytes(self.base) as usize
    }

    /// The link to the next of its list, and the stack, of the entry at `place`.
    fn entry(&self, place: usize) -> (u16, &[u8]) {
        let (front, rest) = self.bytes[place..].split_at(ENTRY_FRONT);
        (u16::from_le_bytes([front[0], front[1]]), &rest[..front[2].into()])
    }

    /// The place of `stack` in the table, to which it is added if there is room.
    fn place_of(&mut self, stack: &[u8], hash: u32) -> Option<usize> {
        let bucket = hash as usize % BUCKETS;
        let mut link = self.buckets[bucket];
        while let Some(place) = usize::from(link).checked_sub(1) {
            match self.entry(place) {
                (_, known) if known == stack => return Some(place),
                (next, _) => link = next,
            }
        }
        let (place, len) = (self.table_len as usize, ENTRY_FRONT + stack.len());
        let (front, rest) =
            self.bytes[..self.table_room as usize].get_mut(place..place + len)?.split_at_mut(ENTRY_FRONT);
        let [low, high] = self.buckets[bucket].to_le_bytes();
        front.copy_from_slice(&[low, high, stack.len() as u8]);
        rest.copy_from_slice(stack);
        (self.buckets[bucket], self.table_len) = (place as u16 + 1, (place + len) as u32);
        Some(place)
    }

    /// Adds a record of these `numbers`, and then the bytes of a `stack`.
    #[inline(never)]
    fn append(&mut self, numbers: &[usize], stack: &[u8]) {
        let circle = &mut self.bytes[self.table_room as usize..];
        let most = 1 + numbers.len() * NUMBER + stack.len();
        while self.kept.len as usize + most > circle.len() {
            let was_unsent = self.unsent.len == self.kept.len;
            self.kept.drop_first(circle);
            if was_unsent {
                (self.unsent, self.lost) = (self.kept, self.lost.saturating_add(1));
            }
        }
        let start = self.kept.place(circle, self.kept.len);
        let (mut place, mut len) = (start, 1);
        let mut put = |byte: u8| {
            (place, len) = (if place + 1 < circle.len() { place + 1 } else { 0 }, len + 1);
            circle[place] = byte;
        };
        numbers.iter().for_each(|&number| spell(number, &mut put));
        stack.iter().copied().for_each(put);
        circle[start] = len as u8;
        self.kept.len += len;
        self.unsent.len += len;
        self.recorded = self.recorded.wrapping_add(1);
    }

    /// A line's payload for the next stack that has not been drained.
    fn take_stack(&mut self) -> Option<Payload> {
        let place = Some(self.table_sent as usize).filter(|_| self.table_sent < self.table_len)?;
        let (mut payload, (_, stack)) = (Payload::of(&[STACK, place]), self.entry(place));
        payload.extend(stack);
        self.table_sent += (ENTRY_FRONT + stack.len()) as u32;
        Some(payload)
    }

    /// Moves the record with this `number` to `payload`, if it is the next to be drained, its stack has been, and it fits.
    fn take_record(&mut self, number: u32, payload: &mut Payload) -> bool {
        let circle = &self.bytes[self.table_room as usize..];
        let is_due = self.unsent.len > 0 && self.unsent.number == number && self.table_sent == self.table_len;
        let is_taken = is_due && payload.has_room_for(circle[self.unsent.start as usize].into());
        if is_taken {
            self.unsent.first(circle).into_iter().for_each(|part| payload.extend(part));
            self.unsent.drop_first(circle);
        }
        is_taken
    }
}

impl<const N: usize, L: Lock> Ring<N, L> {
    /// An empty ring.
    #[must_use]
    pub const fn new() -> Self {
        const { assert!(N >= 512 && N <= 1 << 30 && N / 2 >= MOST_RECORD, "a Ring has from 512 bytes to 1 GiB") };
        let state = State {
            magic: [0; _],
            version: 0,
            capacity: 0,
            table_room: 0,
            table_len: 0,
            base: [0; _],
            kept: Tail::EMPTY,
            unsent: Tail::EMPTY,
            recorded: 0,
            lost: 0,
            table_sent: 0,
            buckets: [0; _],
            bytes: [0; _],
        };
        Ring { state: UnsafeCell::new(state), lock: L::INIT }
    }

    fn with<T>(&self, work: impl FnOnce(&mut State<N>) -> T) -> T {
        // SAFETY: the lock keeps out other threads and interrupts, and `work` neither allocates nor comes here again.
        with_no_unwinding(|| self.lock.with(|| work(unsafe { &mut *self.state.get() })))
    }

    #[inline(always)]
    fn keep(&self, event: Event) {
        self.with(|state| {
            state.set_up(event, false);
            let (numbers, count) = numbers_of(event, state.base());
            state.append(&numbers[..count], &[]);
        });
    }

    /// The record's last number is the link to the stack in the table, or zero if the stack itself follows.
    #[inline(never)]
    fn keep_with_callers(&self, event: Event, callers: &[usize]) {
        let (stack, hash) = (Stack::of_callers(callers), digest(callers.iter().copied()));
        self.with(|state| {
            state.set_up(event, true);
            let ((mut numbers, count), place) =
                (numbers_of(event, state.base()), state.place_of(&stack, hash));
            numbers[count] = place.map_or(0, |place| place + 1);
            state.append(&numbers[..=count], if place.is_some() { &[] } else { &stack });
        });
    }

    /// The calls that were overwritten before they were drained. `snug` notices and counts them too.
    #[must_use]
    pub fn lost(&self) -> usize {
        self.with(|state| state.lost as usize)
    }

    /// Takes out the calls recorded so far, as lines of ASCII that `snug` finds in a log. Each ends in a newline.
    ///
    /// The lock is held for one record at a time, and not between two lines. So the loop may be slow, may allocate, and may stop
    /// early. What it drains stays readable in a dump until it is overwritten.
    pub fn drain(&self) -> impl Iterator<Item = impl Deref<Target = str> + fmt::Display + use<N, L>> {
        let end = self.with(|state| state.recorded);
        core::iter::from_fn(move || self.next_payload(end).map(|payload| Line::of(&payload)))
    }

    /// Of a stack, or of some records in a row that came before the number `end`.
    fn next_payload(&self, end: u32) -> Option<Payload> {
        loop {
            let (Tail { number: first, len, .. }, base) = self.with(|state| (state.unsent, state.base()));
            let left = Some(end.wrapping_sub(first)).filter(|&left| left.cast_signed() > 0 && len > 0)?;
            if let Some(stack) = self.with(State::take_stack) {
                return Some(stack);
            }
            let mut payload = Payload::of(&[RECORDS, first as usize, base]);
            let take =
                |count: &u32| self.with(|state| state.take_record(first.wrapping_add(*count), &mut payload));
            // None is taken only if another call has come between the holds.
            if (0..left).take_while(take).count() > 0 {
                return Some(payload);
            }
        }
    }
}

impl<const N: usize, L: Lock> TraceSink for Ring<N, L> {
    fn write_line(&self, _: &str) {
        self.with(|state| state.lost = state.lost.saturating_add(1));
    }

    #[inline(always)]
    fn write_event(&self, event: Event, callers: Option<&[usize]>) -> bool {
        match callers {
            Some(callers) => self.keep_with_callers(event, callers),
            None => self.keep(event),
        }
        true
    }
}

impl<const N: usize, L: Lock> Default for Ring<N, L> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize, L: Lock> fmt::Debug for Ring<N, L> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Ring").field("lost", &self.lost()).finish_non_exhaustive()
    }
}
