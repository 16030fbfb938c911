// OLD: delete this file
#![allow(dead_code)]

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::mutation::Change;
use cpfs_proto::{Inode, PullCursor, Pulled};

use super::reach::Reach;
use crate::replicated::fault::Result;
use crate::replicated::store::Rows;

impl Rows {
    // OLD: use Reach::of_change(&rows, ..)
    pub fn reach_of(&self, volume: impl Into<VolumeNumber>, change: &Change) -> Result<Reach> {
        Reach::of_change(self, volume.into(), change)
    }

    // OLD: use Reach::of_hash(&rows, ..)
    pub fn reach_hash(
        &self,
        volume: impl Into<VolumeNumber>,
        directory: impl Into<InodeNumber>,
        hash: u64,
    ) -> Result<Reach> {
        Reach::of_hash(self, volume.into(), directory.into(), hash)
    }

    // OLD: use Reach::of_name(&rows, ..)
    pub fn reach_name(
        &self,
        volume: impl Into<VolumeNumber>,
        directory: impl Into<InodeNumber>,
        name: &[u8],
    ) -> Result<Reach> {
        Reach::of_name(self, volume.into(), directory.into(), name)
    }

    // OLD: use state::page_to_pull(&rows, ..)
    pub fn page_to_pull(&self, directory: &Inode, from: PullCursor) -> Result<(Pulled, bool)> {
        let page = super::splits::page_to_pull(self, directory, from)?;
        Ok((page.pulled, page.is_caught_up))
    }
}
