//! Holding inodes, and their attributes.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::{SetAttributes, SetXattr, Time};

use super::Client;
use crate::calls::{attributes, numbers, unobserved};
use crate::error::Result;
use crate::failure::Failure;
use crate::parts::cache::Attributes;
use crate::state::Found;

impl Client {
    /// Hands out a reference, as a lookup does. ESTALE if the inode is gone, or is of another volume.
    pub async fn hold(&self, inode: u64) -> Result<Found> {
        numbers::hold(&self.mount, InodeNumber(inode)).await.map_err(Failure::report)
    }

    /// Hands out a reference to a directory's parent. The root is its own.
    pub async fn hold_parent(&self, directory: u64) -> Result<Found> {
        numbers::hold_parent(&self.mount, InodeNumber(directory)).await.map_err(Failure::report)
    }

    /// Takes back references that were handed out.
    pub fn forget(&self, inode: u64, references: u64) {
        self.mount.state().forget(InodeNumber(inode), references);
    }

    pub fn held_inodes(&self) -> usize {
        self.mount.state().cache.count()
    }

    /// The full number of an inode that the caller holds. A short number lacks the bucket.
    pub fn full_number(&self, short_number: u64) -> Option<u64> {
        self.mount.state().cache.full_number(short_number).map(|inode| inode.0)
    }

    /// The full number of any inode of the volume. ESTALE if there is none.
    pub async fn find_full_number(&self, short_number: u64) -> Result<u64> {
        let inode = numbers::find_full_number(&self.mount, short_number).await.map_err(Failure::report)?;
        Ok(inode.0)
    }

    /// Wraps the rest of a call whose caller has been killed. Its inode stays held from now until the call ends.
    pub fn finish_unobserved<Call: Future>(
        self: Arc<Self>,
        inode: u64,
        changes_inode: bool,
        call: Call,
    ) -> impl Future<Output = Call::Output> {
        unobserved::finish(self.mount.clone(), InodeNumber(inode), changes_inode, call)
    }

    pub async fn attributes(&self, inode: u64) -> Result<Attributes> {
        attributes::attributes(&self.mount, InodeNumber(inode)).await.map_err(Failure::report)
    }

    /// When an inode that the caller holds was made. One that was made before feature level 2 has no such time.
    pub fn birth_time(&self, inode: u64) -> Result<Option<Time>> {
        let time =
            self.mount.state().cache.present(InodeNumber(inode)).map(|cached| cached.record().birth_time);
        time.map_err(Failure::report)
    }

    pub async fn set_attributes(self: &Arc<Self>, set: SetAttributes) -> Result<Attributes> {
        attributes::set_attributes(&self.mount, set).await.map_err(Failure::report)
    }

    pub async fn xattr(&self, inode: u64, name: &[u8]) -> Result<Bytes> {
        attributes::xattr(&self.mount, InodeNumber(inode), name).await.map_err(Failure::report)
    }

    pub async fn xattr_names(&self, inode: u64) -> Result<Vec<Bytes>> {
        attributes::xattr_names(&self.mount, InodeNumber(inode)).await.map_err(Failure::report)
    }

    pub async fn set_xattr(&self, set: SetXattr) -> Result {
        attributes::set_xattr(&self.mount, set).await.map_err(Failure::report)
    }

    pub async fn read_link(&self, inode: u64) -> Result<Bytes> {
        attributes::read_link(&self.mount, InodeNumber(inode)).await.map_err(Failure::report)
    }
}
