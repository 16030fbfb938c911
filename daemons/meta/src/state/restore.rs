//! State that came from a backup, while the data servers have moved on.

use std::io;

use cpfs_layout::limits::FILE_BYTES;
use cpfs_proto::Reconcile;
use rustix::io::Errno;

use super::{Change, LOST_WRITER, Result, attempt, require};
use crate::store::Rows;
use crate::store::keys::{self, Counter};

/// More than can have been given out since the backup, so that no number is used twice.
const NUMBERS_SKIPPED: u64 = 1 << 35;

/// Readies the rows of a backup to be served. With another `random`, a second restore of the same
/// backup gives out other numbers.
pub fn restore(rows: &mut Rows, random: u64) -> io::Result<()> {
    let outcome = attempt(rows, |change| {
        for (_, session) in change.rows.scan(keys::sessions(), usize::MAX)? {
            change.close_session(session.id)?;
        }
        for counter in [Counter::Inode, Counter::Session, Counter::Volume] {
            let number = change.next(counter)? + NUMBERS_SKIPPED + random % NUMBERS_SKIPPED;
            change.rows.put(keys::counter(counter), &number);
        }
        change.set(|cluster| {
            cluster.groups.iter_mut().for_each(|group| group.restored = !group.disks.is_empty());
            cluster.restored = true;
        })
    })?;
    if outcome.errno == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(outcome.errno)) }
}

impl Change<'_> {
    /// The file takes the last size that its servers know of, and is recovered as if its writer had died.
    pub(super) fn reconcile(&mut self, reconcile: &Reconcile) -> Result {
        let mut inode = self.rows.get(&keys::inode(reconcile.inode))?.ok_or(Errno::STALE)?;
        let is_idle = inode.writers.iter().all(|writer| *writer == LOST_WRITER);
        require(is_idle && inode.lease_generation == reconcile.from_generation, Errno::AGAIN)?;
        let state = reconcile.state.unwrap_or_default();
        if state.end_generation > inode.lease_generation {
            let end = state.end.min(FILE_BYTES);
            inode.size = if end < inode.written_end { end } else { inode.size.max(end) };
            inode.written_end = end;
        }
        (inode.lease_generation, inode.clearing) =
            (inode.lease_generation.max(state.newest_generation), None);
        self.rows.put(keys::volatile(inode.number), &());
        self.lose_writer(&mut inode, LOST_WRITER);
        Ok(())
    }
}
