//! How far a clone has come. The record is in the volume itself, so it can never be taken for that of
//! another with the same name.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Access, Client, Errno, Lock, LockKind, SetXattr};
use cpfs_proto::PERMISSION_BITS;

use super::CloneError;
use super::inodes::optional_xattr;
use crate::volume_id::VolumeId;

pub const UNFINISHED_MODE: u32 = 0;
/// On the root: `COPYING`, and then the source's handle. Only a privileged pod can change it.
pub const MARK_XATTR: &[u8] = b"trusted.cpfs.clone";
const COPYING: &[u8] = b"copying";

/// How far the copy into a volume has come.
#[derive(Debug, PartialEq)]
pub enum Stage {
    Empty,
    Partial,
    /// With the handle of its source.
    Whole(Bytes),
    /// It has no mark, but has been used. It may be somebody's data.
    Unknown,
}

/// The volume that a clone is copied into.
pub struct Target(pub Arc<Client>);

impl Target {
    pub async fn stage(&self) -> Result<Stage, CloneError> {
        let client = &self.0;
        let root = self.0.root();
        match optional_xattr(client, root, MARK_XATTR).await.map_err(CloneError::Record)? {
            Some(mark) if mark == COPYING => Ok(Stage::Partial),
            Some(source) => Ok(Stage::Whole(source)),
            None => {
                let mode = client.attributes(root).await.map_err(CloneError::Record)?.mode;
                let inodes = client.usage().await.map_err(CloneError::Record)?.inodes;
                let is_new = mode & PERMISSION_BITS == UNFINISHED_MODE && inodes == 1;
                Ok(if is_new { Stage::Empty } else { Stage::Unknown })
            }
        }
    }

    /// No other controller changes the stage that this returns, until the session ends.
    pub async fn lock(&self) -> Result<Stage, CloneError> {
        let root =
            self.0.open(self.0.root(), Access { read: true, write: false }).map_err(CloneError::Record)?;
        let lock = Lock { last: u64::MAX, kind: LockKind::Exclusive.into(), ..Lock::default() };
        match self.0.set_lock(root.handle, lock, false).await {
            Err(Errno::AGAIN) => return Err(CloneError::Locked),
            locked => locked.map_err(CloneError::Record)?,
        }
        let stage = self.stage().await?;
        self.0.require_unbroken(root.handle).map_err(CloneError::Record)?;
        Ok(stage)
    }

    pub async fn begin(&self) -> Result<(), CloneError> {
        self.advance(Stage::Empty, Bytes::from_static(COPYING)).await
    }

    pub async fn finish(&self, source: &VolumeId) -> Result<(), CloneError> {
        self.advance(Stage::Partial, source.to_string().into()).await
    }

    /// It locks each time, since a long copy may have outlived its first session.
    async fn advance(&self, from: Stage, mark: Bytes) -> Result<(), CloneError> {
        if self.lock().await? != from {
            return Err(CloneError::Locked);
        }
        let name = Bytes::from_static(MARK_XATTR);
        let set = SetXattr { inode: self.0.root(), name, value: Some(mark), ..SetXattr::default() };
        self.0.set_xattr(set).await.map_err(CloneError::Record)
    }
}
