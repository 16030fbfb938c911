//! Making fresh stripes durable, many writes at a time.
//!
//! Until it is synced, a fresh stripe is not read or patched, and recovery drops it. A round has two steps:
//!
//! 1. Ask every server that is present to sync. A write that other processes took, or that was taken at another
//!    epoch, is not covered, and is sent again.
//! 2. Record on the servers how far the file is now sound, which spares fsync a metadata commit.

use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_net::striping::DataError;
use cpfs_net::striping::files::CopyMap;
use cpfs_net::striping::fresh::{self, Receipts};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, WriteStamp};
use futures::FutureExt;
use tokio::sync::oneshot;

use super::copies::on_copies;
use crate::mount::Mount;
use crate::parts::write_back::{Lease, SyncRound, Taken, Waiter};

/// Waits for a round. Returns whether the stripes are durable. If not, they must be sent again.
pub async fn await_sync(
    mount: &Arc<Mount>,
    inode: InodeNumber,
    range: Range<u64>,
    taken: Taken,
) -> Result<bool, DataError> {
    let (outcome, answer) = oneshot::channel();
    if let Some(lease) = mount.state().write_back.lease_mut(inode) {
        lease.await_sync(Waiter { range, taken, outcome });
        sync_if_due(mount, lease);
    }
    // It goes unanswered only when the lease is lost, which ends the write too.
    match answer.await {
        Ok(outcome) => outcome,
        Err(_) => std::future::pending().await,
    }
}

pub fn sync_if_due(mount: &Arc<Mount>, lease: &mut Lease) {
    if let Some(round) = lease.begin_sync(mount.options.buffer_bytes) {
        mount.spawn(lease.loss().run_until_cancelled_owned(run_round(mount.clone(), round)).map(drop));
    }
}

async fn run_round(mount: Arc<Mount>, round: SyncRound) {
    let covered = sync_and_mark(&mount, &round).await;
    if let Some(lease) = mount.state().write_back.lease_mut(round.targets.inode()) {
        lease.finish_sync();
        sync_if_due(&mount, lease);
    }
    for (index, waiter) in round.waiters.into_iter().enumerate() {
        let outcome = match &covered {
            Ok(covered) => Ok(covered[index]),
            Err(error) => Err(error.clone()),
        };
        waiter.outcome.send(outcome).ok();
    }
}

/// Returns whether each waiter was covered.
async fn sync_and_mark(mount: &Mount, round: &SyncRound) -> Result<Vec<bool>, DataError> {
    let SyncRound { waiters, stamp, targets } = round;
    let synced = on_copies(mount, targets, |copy| sync_copy(mount, copy, waiters)).await?;
    let is_covered = |waiter: &Waiter| {
        synced
            .iter()
            .all(|(copy, synced)| waiter.receipts(*copy).all(|taken| fresh::is_covered(taken, synced)))
    };
    let end = match mount.state().write_back.lease_mut(targets.inode()) {
        Some(lease) => {
            let covered = waiters.iter().filter(|waiter| is_covered(waiter));
            lease.note_synced(covered.map(|waiter| waiter.range.start))
        }
        None => 0,
    };
    let mark = |copy: &CopyMap| {
        let stamp = Some(WriteStamp { end, ..stamp.stored_as(copy.map.inode()) });
        let of_copy = synced.iter().filter(|(index, _)| *index == copy.index);
        let written_groups = of_copy.flat_map(|(_, receipts)| receipts.keys());
        let group = written_groups.min().unwrap_or(&copy.map.groups()[0]);
        mount.links.ask_all(*group, Operation::Patch(Patch { stamp, ..Patch::default() }))
    };
    on_copies(mount, targets, mark).await?;
    Ok(waiters.iter().map(is_covered).collect())
}

async fn sync_copy(mount: &Mount, copy: &CopyMap, waiters: &[Waiter]) -> Result<Receipts, DataError> {
    let taken: Vec<_> = waiters.iter().flat_map(|waiter| waiter.receipts(copy.index)).collect();
    fresh::sync(&mount.links, &copy.map, &taken).await
}
