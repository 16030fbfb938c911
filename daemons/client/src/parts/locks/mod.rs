//! This client's flock and fcntl locks. The server decides; the copy here is for telling the next active server.
//!
//! An *owner* is the kernel's number for a process or an open file. The kernel gives a closed file's number to the
//! next, so a late unlock must not be taken for that of the new owner.

mod held;
mod requests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::{Lock, LockKind, LocksRow};
use rustix::io::Errno;

use self::held::HeldLocks;
pub use self::requests::{LockRequests, RequestNumber};
use crate::failure::{Failure, Fallible};
use crate::parts::handles::HandleId;
use crate::parts::handover::HandoverLog;

/// The number of an owner's wait for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaitNumber(u64);

/// The locks that were held on a file when its session ended.
#[derive(Debug, PartialEq)]
pub struct LostLocks {
    pub inode: InodeNumber,
    /// The handles through which they were taken.
    pub handles: Vec<HandleId>,
}

/// The locks that this client's owners hold, and those that they wait for.
#[derive(Default)]
pub struct Locks {
    /// Each held inode that has been locked. An entry stays until its inode goes, for the sake of its mutex.
    files: BTreeMap<InodeNumber, Box<HeldLocks>>,
    waits: BTreeMap<WaitNumber, Lock>,
}

impl Locks {
    /// The server has granted a lock that was asked for through a handle.
    pub fn grant(&mut self, lock: &Lock, handle: HandleId) {
        debug_assert!(lock.kind() != LockKind::Unlock, "an unlock is not granted");
        self.files.entry(lock.inode()).or_default().lock(lock, handle);
    }

    pub fn unlock(&mut self, lock: &Lock) {
        if let Some(held) = self.files.get_mut(&lock.inode()) {
            held.unlock(lock);
        }
    }

    pub fn inherit(&mut self, inode: InodeNumber, row: LocksRow) {
        self.files.insert(inode, Box::new(row.into()));
    }

    /// The client no longer holds the inode.
    pub fn forget(&mut self, inode: InodeNumber) {
        self.files.remove(&inode);
    }

    /// The session with a shard has ended, and all its locks with it.
    pub fn lose(&mut self, shard: u8) -> Vec<LostLocks> {
        let lost = self.files.extract_if(.., |inode, _| inode.shard() == shard);
        lost.map(|(inode, held)| LostLocks { inode, handles: held.handles().collect() }).collect()
    }

    /// Brings a file's row in the handover log up to date.
    pub fn record(&self, inode: InodeNumber, log: &mut HandoverLog) {
        if !log.is_kept() {
            return;
        }
        match self.files.get(&inode).map(|held| held.row(inode)) {
            Some(row) if !row.locks.is_empty() => log.put(inode.0, &row),
            _ => log.remove::<LocksRow>(inode.0),
        }
    }

    /// What a Hello restates to a shard.
    pub fn held_on(&self, shard: u8) -> Vec<Lock> {
        let files = self.files.iter().filter(|(inode, _)| inode.shard() == shard);
        files.flat_map(|(inode, held)| held.locks(*inode)).collect()
    }

    /// The strongest kind of lock that an owner holds on a file. With `through`, only if the owner last locked
    /// through that handle.
    pub fn strongest(&self, inode: InodeNumber, owner: u64, through: Option<HandleId>) -> Option<LockKind> {
        let last_handle = self.files.get(&inode)?.handle_of(owner)?;
        if through.is_some_and(|handle| handle != last_handle) {
            return None;
        }
        let is_exclusive =
            self.of_file(inode).any(|held| held.owner == owner && held.kind() == LockKind::Exclusive);
        Some(if is_exclusive { LockKind::Exclusive } else { LockKind::Shared })
    }

    /// Whether the lock's owner holds one of the other kind, shared or exclusive, on the file.
    pub fn converts(&self, lock: &Lock) -> bool {
        self.of_file(lock.inode()).any(|held| held.owner == lock.owner && held.kind != lock.kind)
    }

    /// The owners that last locked a file through a handle.
    pub fn owners_through(&self, inode: InodeNumber, handle: HandleId) -> Vec<u64> {
        self.files.get(&inode).map_or_else(Vec::new, |held| held.owners_through(handle))
    }

    /// The handles through which the locks in this one's way were taken.
    pub fn blocking_handles(&self, lock: &Lock) -> impl Iterator<Item = HandleId> {
        self.blockers(lock).filter_map(|owner| self.files.get(&lock.inode())?.handle_of(owner))
    }

    /// The mutex that an unlock holds while it waits for writes, so that a later request cannot overtake it.
    pub fn unlock_mutex(&self, inode: InodeNumber) -> Option<Arc<tokio::sync::Mutex<()>>> {
        self.files.get(&inode).map(|held| held.unlock_mutex())
    }

    /// An owner can release nothing until it has this lock. EDEADLK if it would never get it.
    pub fn begin_wait(&mut self, lock: Lock) -> Fallible<WaitNumber> {
        if self.would_deadlock(&lock) {
            return Err(Failure::new(Errno::DEADLK, "this client's lock owners would wait for each other"));
        }
        let number = WaitNumber(self.waits.last_key_value().map_or(0, |(last, _)| last.0 + 1));
        self.waits.insert(number, lock);
        Ok(number)
    }

    pub fn end_wait(&mut self, number: WaitNumber) {
        let ended = self.waits.remove(&number);
        debug_assert!(ended.is_some(), "a wait for a lock ends once");
    }

    /// Whether waiting for a lock would close a circle of this client's own owners.
    fn would_deadlock(&self, wanted: &Lock) -> bool {
        let mut unread = vec![wanted];
        let mut seen = BTreeSet::new();
        while let Some(lock) = unread.pop() {
            for owner in self.blockers(lock) {
                if owner == wanted.owner {
                    return true;
                }
                if seen.insert(owner) {
                    unread.extend(self.waits.values().filter(|awaited| awaited.owner == owner));
                }
            }
        }
        false
    }

    /// The owners on this client that are in a lock's way.
    fn blockers(&self, lock: &Lock) -> impl Iterator<Item = u64> {
        let conflicts = |held: &Lock| {
            let overlaps = held.first <= lock.last && lock.first <= held.last;
            let is_exclusive = held.kind() == LockKind::Exclusive || lock.kind() == LockKind::Exclusive;
            held.owner != lock.owner && overlaps && is_exclusive
        };
        self.of_file(lock.inode()).filter(conflicts).map(|held| held.owner)
    }

    fn of_file(&self, inode: InodeNumber) -> impl Iterator<Item = Lock> {
        self.files.get(&inode).into_iter().flat_map(move |held| held.locks(inode))
    }
}
