//! Stand-ins that let loom run the real code.
//!
//! Loom's own types cannot be made in a `const fn` or from zeroed pages. These can: each borrows one of
//! loom's, by its address, from a pool that is made before the model's threads start.

use core::cell::RefCell;
use core::ptr;
use core::sync::atomic::Ordering;
use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicUsize;
use std::rc::Rc;
use std::vec::Vec;

/// Each entry's borrower, or zero.
type Pool<T> = RefCell<Vec<(usize, Rc<T>)>>;

std::thread_local! {
    /// The addresses of the stack words that loom sees in this run of the model.
    static SHOWN: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
    static WORDS: Pool<AtomicUsize> = const { RefCell::new(Vec::new()) };
    static CELLS: Pool<UnsafeCell<()>> = const { RefCell::new(Vec::new()) };
}

fn borrow<T>(pool: &Pool<T>, address: usize) -> Rc<T> {
    let mut pool = pool.borrow_mut();
    let entry =
        pool.iter_mut().find(|entry| entry.0 == address || entry.0 == 0).expect("the pool is too small");
    entry.0 = address;
    Rc::clone(&entry.1)
}

/// Runs `model` under every schedule with up to that many `preemptions`.
pub(crate) fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    const POOL: usize = 256;
    // The models share the crate's statics, but not the stand-ins for their locks.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 100_000);
    builder.check(move || {
        WORDS.set((0..POOL).map(|_| (0, Rc::new(AtomicUsize::new(0)))).collect());
        CELLS.set((0..POOL).map(|_| (0, Rc::new(UnsafeCell::new(())))).collect());
        SHOWN.take();
        model();
    });
}

/// Loom's atomic holds the difference from the first value.
pub(crate) struct SyncWord(usize);

impl SyncWord {
    pub(crate) const fn new(value: usize) -> Self {
        SyncWord(value)
    }

    fn atomic(&self) -> Rc<AtomicUsize> {
        WORDS.with(|pool| borrow(pool, ptr::from_ref(self).addr()))
    }

    pub(crate) fn load(&self, order: Ordering) -> usize {
        self.atomic().load(order) ^ self.0
    }

    pub(crate) fn store(&self, value: usize, order: Ordering) {
        self.atomic().store(value ^ self.0, order);
    }

    pub(crate) fn swap(&self, value: usize, order: Ordering) -> usize {
        self.atomic().swap(value ^ self.0, order) ^ self.0
    }

    /// It and `fetch_sub` are for a word whose first value is zero.
    pub(crate) fn fetch_add(&self, value: usize, order: Ordering) -> usize {
        self.atomic().fetch_add(value, order)
    }

    pub(crate) fn fetch_sub(&self, value: usize, order: Ordering) -> usize {
        self.atomic().fetch_sub(value, order)
    }

    pub(crate) fn compare_exchange(
        &self,
        old: usize,
        new: usize,
        success: Ordering,
        failure: Ordering,
    ) -> Result<usize, usize> {
        let outcome = self.atomic().compare_exchange(old ^ self.0, new ^ self.0, success, failure);
        outcome.map(|seen| seen ^ self.0).map_err(|seen| seen ^ self.0)
    }
}

/// A plain atomic, until it is [shown](Self::show_to_loom).
#[repr(transparent)]
pub(crate) struct StackWord(core::sync::atomic::AtomicUsize);

macro_rules! stack_word_methods {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        pub(crate) fn $name(&self, $($argument: $kind),*) -> $result {
            if SHOWN.with_borrow(|shown| shown.contains(&ptr::from_ref(self).addr())) {
                return WORDS.with(|pool| borrow(pool, ptr::from_ref(self).addr())).$name($($argument),*);
            }
            self.0.$name($($argument),*)
        }
    )*};
}

impl StackWord {
    pub(crate) const fn new(value: usize) -> Self {
        StackWord(core::sync::atomic::AtomicUsize::new(value))
    }

    /// Makes it one of loom's atomics. No other thread of the model may have started.
    pub(crate) fn show_to_loom(&self) {
        let value = self.load(Ordering::Relaxed);
        SHOWN.with_borrow_mut(|shown| shown.push(ptr::from_ref(self).addr()));
        self.store(value, Ordering::Relaxed);
    }

    /// Loom lets a plain store come between what another thread's read-modify-write reads and what it writes, which the
    /// language rules out. It keeps a swap in order.
    pub(crate) fn store(&self, value: usize, order: Ordering) {
        self.swap(value, order);
    }

    stack_word_methods! {
        load(order: Ordering) -> usize;
        swap(value: usize, order: Ordering) -> usize;
        fetch_or(bits: usize, order: Ordering) -> usize;
        compare_exchange(old: usize, new: usize, success: Ordering, failure: Ordering) -> Result<usize, usize>;
    }
}

/// What each of the pair of fences amounts to.
pub(crate) fn stack_fence() {
    if SHOWN.with_borrow(|shown| !shown.is_empty()) {
        loom::sync::atomic::fence(Ordering::SeqCst);
    }
}

/// It takes a byte, to have an address of its own.
pub(crate) struct Watch {
    _place: u8,
}

impl Watch {
    pub(crate) const fn new() -> Self {
        Watch { _place: 0 }
    }

    fn cell(&self) -> Rc<UnsafeCell<()>> {
        CELLS.with(|pool| borrow(pool, ptr::from_ref(self).addr()))
    }

    pub(crate) fn write(&self) {
        self.cell().with_mut(|_| ());
    }

    pub(crate) fn read(&self) {
        self.cell().with(|_| ());
    }
}

pub(crate) fn thread_id() -> usize {
    loom::thread_local!(static PLACE: std::boxed::Box<u8> = 0.into());
    PLACE.with(|place| ptr::from_ref::<u8>(place).addr())
}
