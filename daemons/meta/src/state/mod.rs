//! What each command does to the replicated state. Nothing here reads a clock or draws a number.

mod acl;
mod attributes;
mod groups;
mod namespace;
mod reading;
mod restore;
mod sessions;
#[cfg(test)]
mod tests;
mod volumes;
mod writes;

use std::io;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Inode, Outcome, Time};
use rustix::io::Errno;

use crate::store::Rows;
use crate::store::keys::{self, Counter};

pub use self::reading::{DEFAULT_REBUILD_BYTES_PER_SECOND, DEFAULT_SCRUB_INTERVAL_SECONDS};
pub use self::restore::restore;

/// Stands in `Inode::writers` for one that gave up or died. The file must be recovered.
pub const LOST_WRITER: u64 = 0;

#[derive(Debug)]
pub enum Fault {
    /// With the reason, if an administrator will read it.
    Refused(Errno, String),
    Disk(io::Error),
}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno, String::new())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

pub type Result<T = ()> = std::result::Result<T, Fault>;

pub fn require(condition: bool, errno: Errno) -> Result {
    if condition { Ok(()) } else { Err(errno.into()) }
}

/// An error means that the store has failed, and the server must stop.
pub fn apply(rows: &mut Rows, command: &Command) -> io::Result<Outcome> {
    let Some(kind) = &command.kind else {
        return Err(io::Error::other("the log has a command from a later version of CPFS"));
    };
    attempt(rows, |change| match kind {
        Kind::Mutate(mutation) => change.mutate_once(mutation),
        Kind::Found(found) => change.found(found),
        Kind::OpenSession(volume) => change.open_session(volume),
        Kind::CloseSession(session) => change.close_session(*session),
        Kind::Recovered(recovered) => change.recovered(recovered),
        Kind::Cleared(cleared) => change.cleared(cleared),
        Kind::Reap(reap) => change.reap(&reap.inodes),
        Kind::AddGroup(add) => change.add_group(add),
        Kind::RemoveGroup(id) => change.remove_group(*id),
        Kind::SetGroupCount(groups) => change.set_group_count(&groups.uuids),
        Kind::SetStartAvailable(available) => change.set(|cluster| cluster.start_available = *available),
        Kind::SetRebuildRate(rate) => change.set(|cluster| cluster.rebuild_bytes_per_second = Some(*rate)),
        Kind::SetScrubInterval(seconds) => {
            change.set(|cluster| cluster.scrub_interval_seconds = Some(*seconds))
        }
        Kind::Scrubbed(scrub) => change.set(|cluster| cluster.scrub = Some(*scrub)),
        Kind::EndRestore(_) => change.set(|cluster| cluster.restored = false),
        Kind::SetRoster(set) => change.set_roster(set),
        Kind::Reconcile(reconcile) => change.reconcile(reconcile),
        Kind::CreateVolume(create) => change.create_volume(create),
        Kind::ResizeVolume(spec) => change.resize_volume(spec),
        Kind::DeleteVolume(name) => change.delete_volume(name),
    })
}

/// Makes a change whole, or not at all.
fn attempt(rows: &mut Rows, make: impl FnOnce(&mut Change) -> Result) -> io::Result<Outcome> {
    let mut change = Change { rows, outcome: Outcome::default(), now: None, session: 0, volume: 0 };
    let made = make(&mut change);
    let outcome = change.outcome;
    if made.is_ok() {
        rows.keep()
    } else {
        rows.roll_back()
    }
    match made {
        Ok(()) => Ok(outcome),
        Err(Fault::Refused(errno, reason)) => {
            Ok(Outcome { errno: errno.raw_os_error(), reason, ..Outcome::default() })
        }
        Err(Fault::Disk(error)) => Err(error),
    }
}

/// One command being applied. The last three fields are set for a session's mutation.
struct Change<'a> {
    rows: &'a mut Rows,
    outcome: Outcome,
    now: Option<Time>,
    session: u64,
    volume: u64,
}

impl Change<'_> {
    fn inode(&self, number: u64) -> Result<Inode> {
        self.rows.inode_in(self.volume, number)
    }

    /// Stores an inode as changed, so that every cached copy of it is recalled.
    fn save(&mut self, inode: &mut Inode) {
        inode.version += 1;
        self.rows.put(keys::inode(inode.number), inode);
        if !self.outcome.changed.contains(&inode.number) {
            self.outcome.changed.push(inode.number);
        }
    }

    fn next(&mut self, counter: Counter) -> Result<u64> {
        // From 2, since FUSE keeps inode 1 for the root of the mount.
        let number = self.rows.get(&keys::counter(counter))?.unwrap_or(1) + 1;
        self.rows.put(keys::counter(counter), &number);
        Ok(number)
    }

    /// Changes a volume's totals, if it still exists.
    fn account(&mut self, volume: u64, bytes: i64, inodes: i64) -> Result {
        if let Some(mut record) = self.rows.get(&keys::volume(volume))?.filter(|_| (bytes, inodes) != (0, 0))
        {
            record.used_bytes = record.used_bytes.saturating_add_signed(bytes);
            record.inodes = record.inodes.saturating_add_signed(inodes);
            self.rows.put(keys::volume(volume), &record);
        }
        Ok(())
    }

    /// Local filesystems count their own overhead and preallocation, which the user did not write.
    fn set_allocated(&mut self, inode: &mut Inode, bytes: u64) -> Result {
        let bytes = bytes.min(inode.written_end.next_multiple_of(BLOCK_BYTES as u64));
        let before = std::mem::replace(&mut inode.allocated, bytes);
        self.account(inode.volume, bytes as i64 - before as i64, 0)
    }
}
