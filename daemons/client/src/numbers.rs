//! Reaching an inode by its number rather than by a name, as a file handle does.
//!
//! A *short number* is an inode's number without its bucket. Programs see only that.

use std::collections::HashMap;

use cpfs_layout::InodeNumber;
use cpfs_layout::levels::FINDING_INODES;
use cpfs_layout::limits::BUCKETS_PER_SEARCH;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{FileKind, FindInode};

use crate::{Client, Errno, Found, Result};

/// The full number of each inode that has been handed to the caller, by its short one.
#[derive(Default)]
pub(crate) struct ShortNumbers(HashMap<u64, u64>);

impl ShortNumbers {
    pub fn insert(&mut self, inode: u64) {
        self.0.insert(InodeNumber(inode).short(), inode);
    }

    pub fn remove(&mut self, inode: u64) {
        self.0.remove(&InodeNumber(inode).short());
    }

    pub fn shrink(&mut self) {
        self.0.shrink_to_fit();
    }
}

impl Client {
    /// The full number of an inode that the caller holds.
    pub fn full_number(&self, short_number: u64) -> Option<u64> {
        self.state.lock().short_numbers.0.get(&short_number).copied()
    }

    /// The full number of any inode of the volume. ESTALE if there is none.
    pub async fn find_full_number(&self, short_number: u64) -> Result<u64> {
        if let Some(inode) = self.full_number(short_number) {
            return Ok(inode);
        }
        if InodeNumber(short_number).short() != short_number || !FINDING_INODES.is_in(self.feature_level()) {
            return Err(Errno::STALE);
        }
        self.require_known_shard(short_number)?;
        for first_bucket in (0..InodeNumber::BUCKETS).step_by(BUCKETS_PER_SEARCH as usize) {
            let found = self.call(Operation::FindInode(FindInode { short_number, first_bucket })).await;
            match found.map(|reply| reply.answer) {
                Ok(Some(Answer::Elsewhere(inode))) => return Ok(inode),
                Ok(_) => return Err(Errno::IO),
                Err(Errno::NOENT) => {}
                Err(errno) => return Err(errno),
            }
        }
        Err(Errno::STALE)
    }

    /// Hands out a reference, as a lookup does. ESTALE if the inode is gone, or is of another volume.
    pub async fn hold(&self, inode: u64) -> Result<Found> {
        self.require_known_shard(inode)?;
        let inode = self.call(Operation::Hold(inode)).await?.handed_out;
        self.gather(inode).await;
        self.state.lock().found(inode, false)
    }

    /// Hands out a reference to a directory's parent. The root is its own.
    pub async fn hold_parent(&self, directory: u64) -> Result<Found> {
        self.refresh(directory).await?;
        let parent = {
            let mut state = self.state.lock();
            let inode = &state.node(directory)?.inode;
            if !inode.is(FileKind::Directory) {
                return Err(Errno::NOTDIR);
            }
            inode.parent
        };
        self.hold(if directory == self.root { directory } else { parent }).await
    }

    /// A call to a shard that does not exist would wait for ever.
    fn require_known_shard(&self, inode: u64) -> Result {
        if self.servers.lock().contains_key(&InodeNumber(inode).shard()) { Ok(()) } else { Err(Errno::STALE) }
    }
}
