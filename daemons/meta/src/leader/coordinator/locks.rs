//! flock and fcntl locks. They are not replicated: clients state theirs to each new leader.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cpfs_layout::locks::{LockTable, RangeLock};
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Lock, LockKind, Reply, SetLock};
use rustix::io::Errno;

use super::limits::{Limit, Tally};
use super::requests::Next;
use super::{Call, Coordinator};
use crate::replicated::state::{Fault, Result, require};

/// A waiter is then told to ask again, which is its chance to notice a signal.
const WAIT: Duration = Duration::from_millis(100);
const LOCKS_PER_FILE: usize = 1 << 14;

/// A session, and an owner within it.
type Owner = (u64, u64);

#[derive(Default)]
pub(super) struct Locks {
    tables: BTreeMap<u64, LockTable<Owner>>,
    held: Tally,
    waiters: Vec<(Instant, Call)>,
}

impl Locks {
    pub fn wait(&mut self, call: Call, now: Instant) {
        self.waiters.push((now + WAIT, call));
    }

    /// `most` is how many the session may have.
    fn try_set(&mut self, session: u64, lock: &Lock, most: usize) -> Result {
        let wanted = range_lock(session, lock);
        let table = self.tables.entry(lock.inode).or_default();
        let before = table.locks().len();
        let is_unlock = lock.kind() == LockKind::Unlock;
        let splits = |held: &RangeLock<Owner>| {
            held.owner == wanted.owner && held.first < lock.first && lock.last < held.last
        };
        // An unlock that splits a range is all but never refused, since its client has let go already.
        let slack = if is_unlock { 2 } else { 1 };
        let has_room = before < slack * LOCKS_PER_FILE && self.held.of(session) < slack * most;
        let allowed = match is_unlock {
            true => require(has_room || !table.locks().iter().any(splits), Errno::NOLCK),
            false => {
                require(table.conflict(&wanted).is_none(), Errno::AGAIN).and(require(has_room, Errno::NOLCK))
            }
        };
        match allowed {
            Ok(()) if is_unlock => table.unlock(wanted.owner, lock.first, lock.last),
            Ok(()) => table.lock(wanted),
            Err(_) => {}
        }
        self.held.note(session, before, table.locks().len());
        if table.locks().is_empty() {
            self.tables.remove(&lock.inode);
        }
        allowed
    }
}

fn range_lock(session: u64, lock: &Lock) -> RangeLock<Owner> {
    let exclusive = lock.kind() == LockKind::Exclusive;
    RangeLock { owner: (session, lock.owner), first: lock.first, last: lock.last, exclusive, pid: lock.pid }
}

impl Coordinator {
    pub(super) fn set_lock(&mut self, call: &Call, set: &SetLock) -> Result<Next> {
        let lock = set.lock.filter(|lock| lock.first <= lock.last).ok_or(Errno::INVAL)?;
        self.store.rows.read().inode_in(call.volume, lock.inode)?;
        match self.locks.try_set(call.session, &lock, Limit::LOCKS.of(&self.registry.record)) {
            Err(Fault::Refused(Errno::AGAIN, _)) if set.wait => return Ok(Next::WaitForLock),
            result => result?,
        }
        self.wake_lock_waiters();
        Ok(Next::Reply(Reply::default()))
    }

    pub(super) fn test_lock(&mut self, call: &Call, lock: &Lock) -> Result<Next> {
        self.store.rows.read().inode_in(call.volume, lock.inode)?;
        let table = self.locks.tables.get(&lock.inode);
        let answer = table.and_then(|table| table.conflict(&range_lock(call.session, lock))).map(|held| {
            let kind = if held.exclusive { LockKind::Exclusive } else { LockKind::Shared } as i32;
            // Another node's process number would name a stranger here.
            let pid = if held.owner.0 == call.session { held.pid } else { 0 };
            Answer::Conflict(Lock {
                inode: lock.inode,
                owner: 0,
                first: held.first,
                last: held.last,
                kind,
                pid,
            })
        });
        Ok(Next::Reply(Reply { answer, ..Reply::default() }))
    }

    /// Replaces a session's locks. They were granted once, so they are not checked for conflicts.
    pub(super) fn restore_locks(&mut self, session: u64, locks: &[Lock]) {
        self.locks.tables.retain(|_, table| {
            table.release(|owner| owner.0 == session);
            !table.locks().is_empty()
        });
        self.locks.held.clear(session);
        let volume = self.sessions.get(&session).map_or(0, |session| session.volume);
        for lock in locks.iter().filter(|lock| lock.first <= lock.last) {
            if self.store.rows.read().inode_in(volume, lock.inode).is_ok() {
                self.locks.tables.entry(lock.inode).or_default().restore(range_lock(session, lock));
                self.locks.held.note(session, 0, 1);
            }
        }
        // The session asks again for what it was waiting for.
        for (_, call) in self.locks.waiters.extract_if(.., |(_, call)| call.session == session) {
            if let Some(session) = self.sessions.get_mut(&session) {
                session.in_progress.remove(&call.request.id);
            }
        }
        self.wake_lock_waiters();
    }

    pub(super) fn time_out_lock_waiters(&mut self) {
        let late: Vec<_> = self.locks.waiters.extract_if(.., |(until, _)| *until <= self.now).collect();
        late.into_iter().for_each(|(_, call)| self.route(call, Err(Errno::AGAIN.into())));
    }

    fn wake_lock_waiters(&mut self) {
        for (until, call) in std::mem::take(&mut self.locks.waiters) {
            match &call.request.operation {
                Some(Operation::SetLock(SetLock { lock: Some(lock), .. }))
                    if self
                        .locks
                        .try_set(call.session, lock, Limit::LOCKS.of(&self.registry.record))
                        .is_ok() =>
                {
                    self.route(call, Ok(Next::Reply(Reply::default())));
                }
                _ => self.locks.waiters.push((until, call)),
            }
        }
    }
}
