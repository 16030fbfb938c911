//! The locks that this client holds on one file.

use std::collections::BTreeMap;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_layout::locks::{LockTable, RangeLock};
use cpfs_proto::{Lock, LockKind, LocksRow};

use crate::parts::handles::HandleId;

/// One file's locks, and the handles through which they were taken.
#[derive(Default)]
pub struct HeldLocks {
    table: LockTable<u64>,
    /// The handle that each owner in the table last locked through.
    handles: BTreeMap<u64, HandleId>,
    unlock_mutex: Arc<tokio::sync::Mutex<()>>,
}

impl HeldLocks {
    pub fn lock(&mut self, lock: &Lock, handle: HandleId) {
        self.table.lock(range_lock(lock));
        self.handles.insert(lock.owner, handle);
    }

    pub fn unlock(&mut self, lock: &Lock) {
        self.table.unlock(lock.owner, lock.first, lock.last);
        if self.table.locks().iter().all(|held| held.owner != lock.owner) {
            self.handles.remove(&lock.owner);
        }
    }

    pub fn locks(&self, inode: InodeNumber) -> impl Iterator<Item = Lock> {
        self.table.locks().iter().map(move |&RangeLock { owner, first, last, exclusive, pid }| {
            let kind = if exclusive { LockKind::Exclusive } else { LockKind::Shared };
            Lock { inode: inode.0, owner, first, last, kind: kind as i32, pid }
        })
    }

    pub fn handle_of(&self, owner: u64) -> Option<HandleId> {
        self.handles.get(&owner).copied()
    }

    pub fn handles(&self) -> impl Iterator<Item = HandleId> {
        self.handles.values().copied()
    }

    pub fn owners_through(&self, handle: HandleId) -> Vec<u64> {
        self.handles.iter().filter(|(_, through)| **through == handle).map(|(owner, _)| *owner).collect()
    }

    pub fn unlock_mutex(&self) -> Arc<tokio::sync::Mutex<()>> {
        self.unlock_mutex.clone()
    }

    pub fn row(&self, inode: InodeNumber) -> LocksRow {
        let handles = self.handles.iter().map(|(owner, handle)| (*owner, handle.0)).collect();
        LocksRow { locks: self.locks(inode).collect(), handles }
    }
}

impl From<LocksRow> for HeldLocks {
    fn from(row: LocksRow) -> Self {
        let handles = row.handles.into_iter().map(|(owner, handle)| (owner, HandleId(handle))).collect();
        let mut held = Self { handles, ..Self::default() };
        for lock in &row.locks {
            held.table.lock(range_lock(lock));
        }
        held
    }
}

fn range_lock(lock: &Lock) -> RangeLock<u64> {
    let Lock { owner, first, last, pid, .. } = *lock;
    RangeLock { owner, first, last, exclusive: lock.kind() == LockKind::Exclusive, pid }
}
