//! The copies of a file that a lease writes to.

use cpfs_layout::stripe::{SEGMENT_BYTES, UnknownLayout};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::files::{CopyMap, copy_maps};
use cpfs_proto::Inode;
use tokio_util::sync::CancellationToken;

use super::payload::PAYLOAD_BYTES;

/// One copy that a lease writes to.
pub struct Target {
    pub copy: CopyMap,
    /// Cancelled once the metadata service has recorded that the copy lacks everything.
    pub outdated: CancellationToken,
}

/// The copies that one lease writes to. The lease's tasks share it, outside the state mutex.
pub struct Targets {
    inode: InodeNumber,
    generation: u64,
    targets: Vec<Target>,
    outdating: tokio::sync::Mutex<()>,
}

impl Targets {
    pub(super) fn of(record: &Inode) -> Result<Self, UnknownLayout> {
        let written = copy_maps(record)?.into_iter().filter(CopyMap::is_written);
        let targets = written.map(|copy| Target { copy, outdated: CancellationToken::new() }).collect();
        Ok(Self {
            inode: record.number(),
            generation: record.lease_generation,
            targets,
            outdating: tokio::sync::Mutex::new(()),
        })
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    /// The generation of the lease.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The least length that is whole stripes in every copy. `None` if their codes differ so that no write is as long.
    pub fn stripe_bytes(&self) -> Option<u64> {
        let is_whole = |bytes: &u64| {
            self.targets.iter().all(|target| bytes.is_multiple_of(target.copy.map.stripe_bytes()))
        };
        (SEGMENT_BYTES..=PAYLOAD_BYTES).step_by(SEGMENT_BYTES as usize).find(is_whole)
    }

    /// Every target, outdated or not.
    pub fn all(&self) -> &[Target] {
        &self.targets
    }

    /// The copies that are not outdated.
    pub fn copies(&self) -> impl Iterator<Item = &CopyMap> {
        self.targets.iter().filter(|target| !target.outdated.is_cancelled()).map(|target| &target.copy)
    }

    pub fn groups(&self) -> impl Iterator<Item = GroupId> {
        self.copies().flat_map(|copy| copy.map.groups().iter().copied())
    }

    /// The mutex that is held while a copy is being outdated, so that many writes in flight make one request.
    pub fn outdating_mutex(&self) -> &tokio::sync::Mutex<()> {
        &self.outdating
    }
}
