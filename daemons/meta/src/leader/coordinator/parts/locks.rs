//! flock and fcntl locks. They are not replicated: clients state theirs to each new leader.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cpfs_layout::locks::{LockTable, RangeLock};
use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::request::Operation;
use cpfs_proto::{Lock, LockKind, Retry, SetLock};
use rustix::io::Errno;

use super::call::Call;
use super::limits::SessionCounts;
use crate::replicated::state::Result;

/// A waiter is then told to ask again, which is its chance to notice a signal.
const WAIT: Duration = Duration::from_millis(100);
const LOCKS_PER_FILE: usize = 1 << 14;

/// The owner of a lock: a session, and an owner within its client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Owner {
    session: SessionNumber,
    local: u64,
}

/// A call that waits for a lock.
struct Waiter {
    until: Instant,
    call: Call,
}

/// The locks on this shard's files, and the calls that wait for them.
#[derive(Default)]
pub struct Locks {
    /// Invariant: no table is empty.
    tables: BTreeMap<InodeNumber, LockTable<Owner>>,
    /// How many ranges each session has locked.
    counts: SessionCounts,
    /// In the order in which they came.
    waiters: Vec<Waiter>,
}

impl Locks {
    /// Locks or unlocks a range. `most` is how many ranges the session may have.
    pub fn set(&mut self, session: SessionNumber, lock: &Lock, most: usize) -> Result {
        let wanted = range_lock(session, lock);
        let table = self.tables.entry(lock.inode()).or_default();
        let before = table.locks().len();
        let has_room =
            |slack: usize| before < slack * LOCKS_PER_FILE && self.counts.of(session) < slack * most;
        let is_split = |held: &RangeLock<Owner>| {
            held.owner == wanted.owner && held.first < lock.first && lock.last < held.last
        };
        let result = if lock.kind() == LockKind::Unlock {
            // An unlock that splits a range is all but never refused, since its client has let go already.
            if has_room(2) || !table.locks().iter().any(is_split) {
                table.unlock(wanted.owner, lock.first, lock.last);
                Ok(())
            } else {
                Err(Errno::NOLCK.into())
            }
        } else if table.conflict(&wanted).is_some() {
            Err(Retry::LockHeld.into())
        } else if has_room(1) {
            table.lock(wanted);
            Ok(())
        } else {
            Err(Errno::NOLCK.into())
        };
        self.counts.adjust(session, before, table.locks().len());
        if table.locks().is_empty() {
            self.tables.remove(&lock.inode());
        }
        result
    }

    /// A lock that stands in the way of this one, as the session may see it.
    pub fn conflict(&self, session: SessionNumber, lock: &Lock) -> Option<Lock> {
        let held = self.tables.get(&lock.inode())?.conflict(&range_lock(session, lock))?;
        let kind = if held.exclusive { LockKind::Exclusive } else { LockKind::Shared };
        // Another node's process number would name a stranger there.
        let pid = if held.owner.session == session { held.pid } else { 0 };
        Some(Lock { inode: lock.inode, owner: 0, first: held.first, last: held.last, kind: kind.into(), pid })
    }

    pub fn release_all(&mut self, session: SessionNumber) {
        self.tables.retain(|_, table| {
            table.release(|owner| owner.session == session);
            !table.locks().is_empty()
        });
        self.counts.clear(session);
    }

    /// Takes a client's word for a lock. It was granted once, so it is not checked for conflicts.
    pub fn restore(&mut self, session: SessionNumber, lock: &Lock) {
        self.tables.entry(lock.inode()).or_default().restore(range_lock(session, lock));
        self.counts.adjust(session, 0, 1);
    }

    pub fn wait(&mut self, call: Call, now: Instant) {
        self.waiters.push(Waiter { until: now + WAIT, call });
    }

    /// Gives each waiter its lock if it can have it. Returns the calls of those that have.
    pub fn grant_waiters(&mut self, most: usize) -> Vec<Call> {
        let mut granted = Vec::new();
        for waiter in std::mem::take(&mut self.waiters) {
            let call = &waiter.call;
            if let Some(Operation::SetLock(SetLock { lock: Some(lock), .. })) = &call.request.operation
                && self.set(call.session, lock, most).is_ok()
            {
                granted.push(waiter.call);
            } else {
                self.waiters.push(waiter);
            }
        }
        granted
    }

    /// Removes the calls that have waited long enough, and returns them.
    pub fn time_out_waiters(&mut self, now: Instant) -> Vec<Call> {
        self.waiters.extract_if(.., |waiter| waiter.until <= now).map(|waiter| waiter.call).collect()
    }

    /// Removes a session's waiting calls, and returns them.
    pub fn cancel_waiters(&mut self, session: SessionNumber) -> impl Iterator<Item = Call> {
        self.waiters.extract_if(.., move |waiter| waiter.call.session == session).map(|waiter| waiter.call)
    }
}

fn range_lock(session: SessionNumber, lock: &Lock) -> RangeLock<Owner> {
    let owner = Owner { session, local: lock.owner };
    let exclusive = lock.kind() == LockKind::Exclusive;
    RangeLock { owner, first: lock.first, last: lock.last, exclusive, pid: lock.pid }
}
