//! The byte-range locks on one file. The server keeps everyone's; a client mirrors its own.

/// A lock on the bytes from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeLock<Owner> {
    pub owner: Owner,
    pub first: u64,
    pub last: u64,
    pub exclusive: bool,
    pub pid: u32,
}

/// The locks that are held on one file.
#[derive(Clone, Debug)]
pub struct LockTable<Owner>(Vec<RangeLock<Owner>>);

impl<Owner> Default for LockTable<Owner> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<Owner: Copy + Eq> LockTable<Owner> {
    pub fn locks(&self) -> &[RangeLock<Owner>] {
        &self.0
    }

    /// Another owner's lock that stands in the way of this one.
    pub fn conflict(&self, wanted: &RangeLock<Owner>) -> Option<&RangeLock<Owner>> {
        self.0.iter().find(|held| {
            let overlaps = held.first <= wanted.last && wanted.first <= held.last;
            overlaps && held.owner != wanted.owner && (held.exclusive || wanted.exclusive)
        })
    }

    /// Replaces what the owner held in the range, and joins neighbours of the same kind.
    pub fn lock(&mut self, mut lock: RangeLock<Owner>) {
        self.unlock(lock.owner, lock.first, lock.last);
        self.0.retain(|held| {
            let touches =
                held.last.checked_add(1) == Some(lock.first) || lock.last.checked_add(1) == Some(held.first);
            let joins = touches && held.owner == lock.owner && held.exclusive == lock.exclusive;
            if joins {
                lock.first = lock.first.min(held.first);
                lock.last = lock.last.max(held.last);
            }
            !joins
        });
        self.0.push(lock);
    }

    /// Adds a lock that was taken from another table, and so needs no merging with its owner's others.
    pub fn restore(&mut self, lock: RangeLock<Owner>) {
        self.0.push(lock);
    }

    pub fn unlock(&mut self, owner: Owner, first: u64, last: u64) {
        for held in std::mem::take(&mut self.0) {
            if held.owner != owner || held.last < first || last < held.first {
                self.0.push(held);
                continue;
            }
            if held.first < first {
                self.0.push(RangeLock { last: first - 1, ..held });
            }
            if last < held.last {
                self.0.push(RangeLock { first: last + 1, ..held });
            }
        }
    }

    /// Drops every lock of the owners that are gone.
    pub fn release(&mut self, mut gone: impl FnMut(Owner) -> bool) {
        self.0.retain(|held| !gone(held.owner));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(owner: u8, first: u64, last: u64, exclusive: bool) -> RangeLock<u8> {
        RangeLock { owner, first, last, exclusive, pid: 0 }
    }

    #[test]
    fn only_overlapping_locks_of_different_owners_with_a_writer_conflict() {
        let mut table = LockTable::default();
        table.lock(lock(1, 10, 19, false));
        assert!(table.conflict(&lock(2, 0, 30, false)).is_none());
        assert!(table.conflict(&lock(1, 0, 30, true)).is_none());
        assert!(table.conflict(&lock(2, 20, 30, true)).is_none());
        assert_eq!(table.conflict(&lock(2, 19, 30, true)), Some(&lock(1, 10, 19, false)));
    }

    #[test]
    fn a_change_in_the_middle_splits_a_lock_and_its_reverse_joins_it() {
        let mut table = LockTable::default();
        table.lock(lock(1, 0, u64::MAX, false));
        table.lock(lock(1, 5, 6, true));
        assert_eq!(table.locks(), [lock(1, 0, 4, false), lock(1, 7, u64::MAX, false), lock(1, 5, 6, true)]);
        table.lock(lock(1, 5, 6, false));
        assert_eq!(table.locks(), [lock(1, 0, u64::MAX, false)]);
        table.unlock(1, 0, u64::MAX);
        assert_eq!(table.locks(), []);
    }
}
