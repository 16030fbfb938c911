//! flock and fcntl locks. Where a call has a handle, the `inode` of its lock is taken from that.

use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::Lock;

use super::Client;
use crate::calls::locks::{self, LockWait};
use crate::error::Result;
use crate::failure::Failure;
use crate::parts::handles::HandleId;

impl Client {
    /// With `wait`, EAGAIN is held back for a moment, so that a blocking caller can simply ask again.
    pub async fn set_lock(self: &Arc<Self>, handle: HandleId, lock: Lock, wait: bool) -> Result {
        locks::set_lock(&self.mount, handle, lock, wait).await.map_err(Failure::report)
    }

    /// The lock that stands in this one's way.
    pub async fn test_lock(&self, handle: HandleId, lock: Lock) -> Result<Option<Lock>> {
        locks::test_lock(&self.mount, handle, lock).await.map_err(Failure::report)
    }

    /// Whether an owner holds a lock of the other kind, shared or exclusive, that this one would convert.
    pub fn converts_lock(&self, handle: HandleId, lock: Lock) -> Result<bool> {
        locks::converts_lock(&self.mount, handle, lock).map_err(Failure::report)
    }

    /// Notes an owner that can release nothing until it has this lock. EDEADLK if it would never get it.
    pub fn begin_lock_wait(self: &Arc<Self>, handle: HandleId, lock: Lock) -> Result<LockWait> {
        locks::begin_wait(&self.mount, handle, lock).map_err(Failure::report)
    }

    /// A process that closes any descriptor of a file loses its fcntl locks on it.
    pub async fn unlock_owner(self: &Arc<Self>, inode: u64, owner: u64) -> Result {
        locks::unlock_owner(&self.mount, InodeNumber(inode), owner).await.map_err(Failure::report)
    }
}
