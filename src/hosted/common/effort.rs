//! How much upkeep one call may do. It is counted in the bytes that the system could take back in the same time.

/// The upkeep that one call may do, its *share*: a huge page, or about a quarter of a millisecond.
pub(crate) const SHARE: usize = 2 << 20;
/// The time of a system call that does little, or of 64 visits to blocks or records that miss the processor's cache.
const CALL: usize = 32 << 10;

/// The upkeep that a call may still do, in bytes.
pub(crate) struct Effort(usize);

impl Effort {
    pub(crate) const UNBOUNDED: Effort = Effort(usize::MAX);

    pub(crate) fn new(bytes: usize) -> Self {
        Effort(bytes)
    }

    /// The time for `count` visits.
    pub(crate) fn of_visits(count: usize) -> Self {
        Effort(count * (CALL / 64))
    }

    pub(crate) fn is_unbounded(&self) -> bool {
        self.0 == usize::MAX
    }

    pub(crate) fn left(&self) -> usize {
        self.0
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.0 == 0
    }

    /// Counts one system call, which gave `bytes` back.
    pub(crate) fn count_call(&mut self, bytes: usize) {
        self.spend(CALL + bytes);
    }

    /// Counts work on `count` blocks or records.
    pub(crate) fn count_visits(&mut self, count: usize) {
        self.spend(Self::of_visits(count).0);
    }

    fn spend(&mut self, bytes: usize) {
        if !self.is_unbounded() {
            self.0 = self.0.saturating_sub(bytes);
        }
    }
}

#[test]
fn an_unbounded_effort_is_never_spent() {
    let mut effort = Effort::UNBOUNDED;
    (0..3).for_each(|_| effort.count_call(usize::MAX / 2));
    assert!(!effort.is_spent());
}
