//! Circles of this client's own lock owners that wait for each other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cpfs_proto::Lock;

use crate::{Client, Errno, HandleId, Result, State};

/// The locks that are waited for, each under a number of its own.
#[derive(Default)]
pub(crate) struct LockWaits(BTreeMap<u64, Lock>);

/// An owner counts as waiting until this goes.
pub struct LockWait {
    client: Arc<Client>,
    number: u64,
}

impl Drop for LockWait {
    fn drop(&mut self) {
        self.client.state.lock().lock_waits.0.remove(&self.number);
    }
}

impl State {
    fn would_deadlock(&self, wanted: &Lock) -> bool {
        let mut unread = vec![wanted];
        let mut seen = BTreeSet::new();
        while let Some(lock) = unread.pop() {
            for owner in self.nodes.get(&lock.inode).into_iter().flat_map(|node| node.blockers_of(lock)) {
                if owner == wanted.owner {
                    return true;
                } else if seen.insert(owner) {
                    unread.extend(self.lock_waits.0.values().filter(|awaited| awaited.owner == owner));
                }
            }
        }
        false
    }
}

impl Client {
    /// For an owner that can release nothing until it has this lock. EDEADLK if it would never get it.
    pub fn begin_lock_wait(self: &Arc<Self>, handle: HandleId, lock: Lock) -> Result<LockWait> {
        let mut state = self.state.lock();
        let lock = Lock { inode: state.handle(handle)?.inode, ..lock };
        if state.would_deadlock(&lock) {
            return Err(Errno::DEADLK);
        }
        let number = state.lock_waits.0.last_key_value().map_or(0, |(last, _)| last + 1);
        state.lock_waits.0.insert(number, lock);
        Ok(LockWait { client: self.clone(), number })
    }
}
