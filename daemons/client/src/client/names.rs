//! Names and listings. Each call that returns a [`Found`] hands out a reference, which `forget` takes back.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::{Create, Entry, Rename};
use futures::future::join_all;

use super::Client;
use crate::calls::directory::{self, Entries};
use crate::calls::{create, lookup, names};
use crate::error::Result;
use crate::failure::Failure;
use crate::parts::handles::HandleId;
use crate::state::Found;

impl Client {
    pub async fn lookup(self: &Arc<Self>, directory: u64, name: Bytes) -> Result<Found> {
        lookup::lookup(&self.mount, InodeNumber(directory), &name).await.map_err(Failure::report)
    }

    /// Makes a file of any kind. One of a run of new files may not be durable until it or its directory is synced.
    pub async fn create(self: &Arc<Self>, create: Create) -> Result<Found> {
        create::create(&self.mount, create).await.map_err(Failure::report)
    }

    pub async fn link(&self, inode: u64, directory: u64, name: Bytes) -> Result<Found> {
        names::link(&self.mount, InodeNumber(inode), InodeNumber(directory), name)
            .await
            .map_err(Failure::report)
    }

    /// One of a run of unlinks may not be durable until [`sync_names`](Self::sync_names).
    pub async fn remove(&self, directory: u64, name: Bytes, is_directory: bool) -> Result {
        names::remove(&self.mount, InodeNumber(directory), name, is_directory).await.map_err(Failure::report)
    }

    pub async fn rename(&self, rename: Rename) -> Result {
        names::rename(&self.mount, rename).await.map_err(Failure::report)
    }

    /// fsync of a directory. Every change of its names so far is durable if it succeeds.
    pub async fn sync_names(&self, directory: u64) -> Result {
        names::sync_names(&self.mount, InodeNumber(directory)).await.map_err(Failure::report)
    }

    /// A listing starts after cookie 0, with `.` and `..`.
    pub async fn list(&self, handle: HandleId, after: u64) -> Result<Entries> {
        directory::list(&self.mount, handle, after).await.map_err(Failure::report)
    }

    /// Names that the kernel may still have though they have changed, each with the inode that it led to.
    pub fn names_being_evicted(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        self.mount.state().evictions.names_under_way(is_wanted)
    }

    /// Waits until the kernel has dropped a name that has changed.
    pub async fn await_eviction(&self, name: &Entry) {
        let evictions = self.mount.state().evictions.of_name(name);
        join_all(evictions).await;
    }

    /// Whether the kernel may have reached an inode by a name that others have been told is gone.
    pub fn may_be_misnamed(&self, inode: u64) -> bool {
        self.stale_name_above(inode).is_some()
    }

    /// Such a name: the inode's own if possible, or else that of something on a path to it.
    pub fn stale_name_above(&self, inode: u64) -> Option<Entry> {
        self.mount.state().stale_name_above(InodeNumber(inode))
    }
}
