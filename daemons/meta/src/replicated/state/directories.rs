//! Placing new files, the directory records that say whether files are in their places, and the attributes
//! that steer placement.
//!
//! A directory is *settled* if its files are where its commit hash wants them, so that a rebalance can pass
//! it over. A rebalance marks it as *listing* first, and may call it settled only if it is still so marked.

use cpfs_layout::partitions::{PARTITIONS_XATTR, partition_count};
use cpfs_layout::placement::{Candidates, Draw, PLACEMENT_XATTR, Policy, RANGES_XATTR, Ranges};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::files::new_layout;
use cpfs_proto::{
    DirectoryRecord, Drawn, EntryRecord, FileKind, Inode, PoolBallot, SetDirectories, Settlement,
};
use rustix::io::Errno;

use super::{Applier, Result, require};
use crate::replicated::store::keys;

impl Applier<'_> {
    /// Gives a new file the layout that the leader drew for it, and brings its directory's record up to date.
    pub(super) fn place(&mut self, inode: &mut Inode, directory: InodeNumber, drawn: &Drawn) -> Result {
        let mut layout = new_layout(&draw_of(drawn).copies(inode.number()));
        for copy in &mut layout.copies {
            copy.code = copy.groups.first().and_then(|group| drawn.codes.get(group)).copied();
        }
        inode.layout = Some(layout);
        self.count_file(inode.groups(), 1)?;

        let key = keys::directory(directory);
        let wanted = drawn.directory.clone().unwrap_or_default();
        let Some(record) = self.rows.get(&key)? else {
            self.rows.put(key, &wanted);
            return Ok(());
        };
        let is_in_place =
            record.commit_hash == wanted.commit_hash && wanted.settlement() == Settlement::Settled;
        if record.ranges.is_none() && wanted.ranges.is_some() {
            self.rows.put(key, &DirectoryRecord { ranges: wanted.ranges, ..DirectoryRecord::default() });
        } else if !is_in_place {
            self.mark_unsettled(directory)?;
        }
        Ok(())
    }

    /// Notes that an existing inode has a new name in a directory. That moves no data, so a file may be out
    /// of place.
    pub(super) fn note_arrival(&mut self, directory: InodeNumber, entry: EntryRecord) -> Result {
        if entry.is(FileKind::File) {
            self.mark_unsettled(directory)?;
        }
        Ok(())
    }

    fn mark_unsettled(&mut self, directory: InodeNumber) -> Result {
        let record = self.rows.get(&keys::directory(directory))?;
        if record.as_ref().is_none_or(|record| record.settlement() != Settlement::Unsettled) {
            let unsettled =
                DirectoryRecord { settlement: Settlement::Unsettled.into(), ..record.unwrap_or_default() };
            self.rows.put(keys::directory(directory), &unsettled);
        }
        Ok(())
    }

    /// Takes a rebalance's records for those directories that still have one.
    pub(super) fn set_directories(&mut self, set: &SetDirectories) -> Result {
        for (directory, new) in &set.records {
            let key = keys::directory(InodeNumber(*directory));
            let Some(old) = self.rows.get(&key)? else { continue };
            let is_undisturbed =
                old.settlement() == Settlement::Listing && old.commit_hash == new.commit_hash;
            if new.settlement() != Settlement::Settled || is_undisturbed {
                self.rows.put(key, new);
            }
        }
        Ok(())
    }

    /// Checks the value of an extended attribute, if it is one that steers placement.
    pub(super) fn require_valid_placement(&self, name: &[u8], value: &[u8]) -> Result {
        let is_valid = match name {
            PLACEMENT_XATTR => Policy::parse(value, &self.rows.pools_of(self.volume)?).is_ok(),
            RANGES_XATTR => self.are_valid_ranges(value)?,
            PARTITIONS_XATTR => partition_count(value).is_some(),
            _ => true,
        };
        require(is_valid, Errno::INVAL)
    }

    /// Whether the ranges can be read, and name only groups that the volume may use.
    fn are_valid_ranges(&self, value: &[u8]) -> Result<bool> {
        let pools = self.rows.pools_of(self.volume)?;
        let groups = self.rows.cluster()?.groups;
        let is_usable = |id: GroupId| {
            groups.iter().any(|group| group.id == id.0 && (pools.is_empty() || pools.contains(&group.pool)))
        };
        Ok(Ranges::parse(value).is_ok_and(|ranges| ranges.iter().all(|(.., group)| is_usable(group))))
    }
}

/// Decodes the leader's draw. A `PoolBallot` has the candidates in one pool, among which the inode's number
/// chooses.
fn draw_of(drawn: &Drawn) -> Draw {
    let ids = |groups: &[u32]| groups.iter().copied().map(GroupId).collect();
    let candidates = |pool: &PoolBallot| Candidates {
        key: pool.key.to_vec(),
        groups: ids(&pool.groups),
        copies: pool.copies as usize,
        width: pool.width as usize,
    };
    Draw {
        groups: ids(&drawn.groups),
        ballots: drawn.ballots.iter().map(candidates).collect(),
        is_ideal: false,
    }
}
