//! A hash table that takes its memory straight from the system, for use inside an allocator's call.

use super::mapped_vec::MappedVec;
use core::ops::Range;

const LEAST_SLOTS: usize = 128;
/// A table of up to this many is not worth shrinking.
#[cfg(has_sampler)]
const KEPT_SLOTS: usize = 2048;
const VACANT: u64 = 0;

/// A key is any number but zero. It lies in the first slot that was vacant from its home on.
#[derive(Default)]
pub(crate) struct MappedTable<T> {
    /// There are none, or a power of two of which some are vacant.
    slots: MappedVec<(u64, T)>,
    len: usize,
}

impl<T: Copy + Default> MappedTable<T> {
    #[inline(always)]
    fn home(&self, key: u64) -> usize {
        self.wrap((key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize)
    }

    #[inline(always)]
    fn wrap(&self, place: usize) -> usize {
        place & self.slots.len().wrapping_sub(1)
    }

    /// The slot that has `key`, or else the one that would get it.
    #[inline(always)]
    fn place(&self, key: u64) -> Result<usize, usize> {
        let mut place = self.home(key);
        loop {
            match self.slots.get(place) {
                None | Some((VACANT, _)) => return Err(place),
                Some(&(found, _)) if found == key => return Ok(place),
                Some(_) => place = self.wrap(place + 1),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn get(&self, key: u64) -> Option<&T> {
        Some(&self.slots.get(self.place(key).ok()?)?.1)
    }

    /// Makes room for one more key, unless the system has no memory.
    #[inline]
    pub(crate) fn reserve(&mut self) -> Option<()> {
        if 2 * self.len < self.slots.len() { Some(()) } else { self.resize(2 * self.slots.len()) }
    }

    #[cold]
    fn resize(&mut self, slots: usize) -> Option<()> {
        let slots = MappedVec::filled(slots.max(LEAST_SLOTS), (VACANT, T::default()))?;
        let old = core::mem::replace(self, MappedTable { slots, len: 0 });
        old.iter().try_for_each(|(key, value)| self.insert(key, value))
    }

    /// It fails only if [`reserve`](Self::reserve) does.
    #[inline]
    pub(crate) fn insert(&mut self, key: u64, value: T) -> Option<()> {
        self.reserve()?;
        let found = self.place(key);
        self.len += usize::from(found.is_err());
        self.slots.get_mut(found.unwrap_or_else(|vacant| vacant)).map(|slot| *slot = (key, value))
    }

    #[cfg(has_sampler)]
    #[inline]
    pub(crate) fn remove(&mut self, key: u64) -> Option<T> {
        let mut gap = self.place(key).ok()?;
        let (value, mut next) = (self.slots[gap].1, self.wrap(gap + 1));
        // A later key moves into the gap if that lies on the way from its home.
        while self.slots[next].0 != VACANT {
            let from_home = self.wrap(next.wrapping_sub(self.home(self.slots[next].0)));
            if from_home >= self.wrap(next.wrapping_sub(gap)) {
                self.slots[gap] = self.slots[next];
                gap = next;
            }
            next = self.wrap(next + 1);
        }
        self.slots[gap].0 = VACANT;
        self.len -= 1;
        if self.slots.len() > KEPT_SLOTS && self.len == self.slots.len() / 16 {
            self.resize(self.slots.len() / 4);
        }
        Some(value)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, T)> {
        self.slots.iter().copied().filter(|&(key, _)| key != VACANT)
    }

    pub(crate) fn mapping(&self) -> Range<usize> {
        self.slots.mapping()
    }
}

#[cfg(all(test, has_sampler, not(loom)))]
mod tests {
    use super::*;
    use crate::support::checksum::mix_widely;
    use std::collections::BTreeMap;

    #[test]
    fn it_agrees_with_a_map() {
        let (mut table, mut model) = (MappedTable::default(), BTreeMap::new());
        for step in 0..200_000 {
            let random = mix_widely(mix_widely(1, step), 2);
            let key = 16 * (1 + (random >> 8) % (50 + step / 100));
            match random % 3 {
                0 => assert_eq!(table.remove(key), model.remove(&key)),
                1 => assert_eq!(table.get(key), model.get(&key)),
                _ => _ = (table.insert(key, step).unwrap(), model.insert(key, step)),
            }
        }
        assert_eq!((table.len, table.iter().collect()), (model.len(), model.clone()));
        assert!(table.slots.len() > KEPT_SLOTS);
        model.into_iter().for_each(|(key, value)| assert_eq!(table.remove(key), Some(value)));
        assert!(table.slots.len() <= KEPT_SLOTS);
    }
}
