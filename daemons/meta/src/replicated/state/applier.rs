//! A command while it is being applied, and the changes of rows that most commands share.

use std::io;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_proto::{Inode, Outcome, Time};
use rustix::io::Errno;

use super::{Fault, Result};
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};

/// What a command that names no volume has in place of one. No volume is given this number.
const NO_VOLUME: VolumeNumber = VolumeNumber(0);

/// One command being applied. It lasts for that command alone, and all that it changes can be rolled back.
pub struct Applier<'a> {
    pub rows: &'a mut Rows,
    /// What the command has done so far. It is dropped if the command is refused.
    pub outcome: Outcome,
    /// The time that the command carries, if any.
    pub now: Option<Time>,
    /// The session that the command is for. The leader's own commands, and the steps of a transaction, have
    /// none.
    pub session: Option<SessionNumber>,
    /// The only volume whose inodes [`Self::inode`] finds, and the one that new inodes are made in.
    pub volume: VolumeNumber,
}

/// Makes a change whole, or not at all. A refusal becomes the outcome, and an error means that the store has
/// failed.
///
/// It keeps or rolls back all changes since the last `Rows::keep`. So a caller that nests it must first keep
/// its own.
pub fn attempt(rows: &mut Rows, change: impl FnOnce(&mut Applier) -> Result) -> io::Result<Outcome> {
    let mut applier =
        Applier { rows, outcome: Outcome::default(), now: None, session: None, volume: NO_VOLUME };
    let Err(fault) = change(&mut applier) else {
        applier.rows.keep();
        return Ok(applier.outcome);
    };
    applier.rows.roll_back();
    match fault {
        Fault::Refused(errno, reason) => Ok(refusal(errno, reason)),
        Fault::Retry(retry, reason) => {
            tracing::debug!(?retry, session = ?applier.session, "a command is refused for now");
            Ok(refusal(Errno::AGAIN, reason))
        }
        Fault::Disk(error) => Err(error),
    }
}

fn refusal(errno: Errno, reason: String) -> Outcome {
    Outcome { errno: errno.raw_os_error(), reason, ..Outcome::default() }
}

impl Applier<'_> {
    /// An inode of the command's volume. Fails with ESTALE if there is none.
    pub fn inode(&self, number: InodeNumber) -> Result<Inode> {
        self.rows.inode_in(self.volume, number)
    }

    /// An inode of any volume, for the leader's own commands. Fails with ESTALE if there is none.
    pub fn any_inode(&self, number: InodeNumber) -> Result<Inode> {
        Ok(self.rows.get(&keys::inode(number))?.ok_or(Errno::STALE)?)
    }

    /// Stores an inode as changed, so that every cached copy of it is recalled.
    pub fn save(&mut self, inode: &mut Inode) {
        inode.version += 1;
        self.rows.put(keys::inode(inode.number()), inode);
        if !self.outcome.changed.contains(&inode.number) {
            self.outcome.changed.push(inode.number);
        }
    }

    /// Gives out the next number of a kind.
    pub fn next_number(&mut self, counter: Counter) -> Result<u64> {
        // The first is 2, since FUSE keeps inode 1 for the root of the mount.
        let number = self.rows.get(&keys::counter(counter))?.unwrap_or(1) + 1;
        self.rows.put(keys::counter(counter), &number);
        Ok(number)
    }

    /// Changes a volume's totals, if it still exists.
    pub fn account(&mut self, volume: VolumeNumber, bytes: i64, inodes: i64) -> Result {
        if let Some(mut record) = self.rows.get(&keys::volume(volume))?
            && (bytes != 0 || inodes != 0)
        {
            record.used_bytes = record.used_bytes.saturating_add_signed(bytes);
            record.inodes = record.inodes.saturating_add_signed(inodes);
            self.rows.put(keys::volume(volume), &record);
        }
        Ok(())
    }

    /// Sets the space that one copy of a file takes, and charges the difference to its volume.
    pub fn set_allocated(&mut self, inode: &mut Inode, bytes: u64) -> Result {
        // Local filesystems count their own overhead and preallocation, which the user did not write.
        let bytes = bytes.min(inode.written_end.next_multiple_of(BLOCK_BYTES as u64));
        let before = std::mem::replace(&mut inode.allocated, bytes);
        self.account(inode.volume(), (bytes as i64 - before as i64) * inode.charged_copies() as i64, 0)
    }
}
