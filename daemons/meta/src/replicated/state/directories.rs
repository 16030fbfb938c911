//! Directories' ranges and commit hashes, and the attributes that steer placement.

use cpfs_layout::partitions::{PARTITIONS_XATTR, partition_count};
use cpfs_layout::placement::{Ballot, Draw, PLACEMENT_XATTR, Policy, RANGES_XATTR, Ranges};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::new_layout;
use cpfs_proto::{DirectoryRecord, Drawn, Inode, PoolBallot, SetDirectories, Settlement};
use rustix::io::Errno;

use super::{Change, Result, require};
use crate::replicated::store::keys;

impl Change<'_> {
    /// Gives a new file its layout.
    pub(super) fn place(&mut self, inode: &mut Inode, directory: u64, drawn: &Drawn) -> Result {
        let ids = |groups: &[u32]| groups.iter().copied().map(GroupId).collect();
        let ballot = |it: &PoolBallot| Ballot {
            key: it.key.to_vec(),
            groups: ids(&it.groups),
            copies: it.copies as usize,
            width: it.width as usize,
        };
        let draw = Draw {
            groups: ids(&drawn.groups),
            ballots: drawn.ballots.iter().map(ballot).collect(),
            is_ideal: false,
        };
        inode.layout = Some(new_layout(&draw.copies(InodeNumber(inode.number))));
        self.count_file(inode.groups(), 1)?;

        let key = keys::directory(directory);
        let wanted = drawn.directory.clone().unwrap_or_default();
        match self.rows.get(&key)? {
            None => self.rows.put(key, &wanted),
            Some(record) if record.ranges.is_none() && wanted.ranges.is_some() => {
                self.rows.put(key, &DirectoryRecord { ranges: wanted.ranges, ..DirectoryRecord::default() });
            }
            Some(record)
                if (record.commit_hash, Settlement::Settled) == (wanted.commit_hash, wanted.settlement()) => {
            }
            Some(_) => self.unsettle(directory)?,
        }
        Ok(())
    }

    /// A file has come into the directory that may not be in its place.
    pub(super) fn unsettle(&mut self, directory: u64) -> Result {
        let record = self.rows.get(&keys::directory(directory))?;
        if record.as_ref().is_none_or(|record| record.settlement() != Settlement::Unsettled) {
            let unsettled =
                DirectoryRecord { settlement: Settlement::Unsettled.into(), ..record.unwrap_or_default() };
            self.rows.put(keys::directory(directory), &unsettled);
        }
        Ok(())
    }

    pub(super) fn set_directories(&mut self, set: &SetDirectories) -> Result {
        for (directory, record) in &set.records {
            let can_follow = |old: DirectoryRecord| {
                record.settlement() != Settlement::Settled
                    || (old.settlement(), old.commit_hash) == (Settlement::Listing, record.commit_hash)
            };
            if self.rows.get(&keys::directory(*directory))?.is_some_and(can_follow) {
                self.rows.put(keys::directory(*directory), record);
            }
        }
        Ok(())
    }

    pub(super) fn require_valid_placement(&self, name: &[u8], value: &[u8]) -> Result {
        let is_valid = match name {
            PLACEMENT_XATTR => Policy::parse(value, &self.rows.pools_of(self.volume)?).is_ok(),
            RANGES_XATTR => {
                let pools = self.rows.pools_of(self.volume)?;
                let groups = self.rows.cluster()?.groups;
                let is_usable = |id: GroupId| {
                    groups.iter().any(|it| it.id == id.0 && (pools.is_empty() || pools.contains(&it.pool)))
                };
                Ranges::parse(value).is_ok_and(|ranges| ranges.iter().all(|(.., group)| is_usable(group)))
            }
            PARTITIONS_XATTR => partition_count(value).is_some(),
            _ => true,
        };
        require(is_valid, Errno::INVAL)
    }
}
