//! Making fresh stripes durable, many flights at a time.
//!
//! Until then a stripe is nobody's: it is not read or patched, and recovery cuts it off.
//!
//! 1. Ask every server that is present to sync. A flight that other processes took, or that was taken
//!    at another epoch, is not covered, and is sent again.
//! 2. Record on the servers how far the file is now sound, which spares fsync a metadata commit.

use std::ops::Range;
use std::sync::Arc;

use cpfs_net::DataError;
use cpfs_net::files::CopyMap;
use cpfs_net::fresh::{self, Receipts};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, WriteStamp};
use futures::FutureExt;
use tokio::sync::oneshot;

use super::copies::Targets;
use super::lease::Lease;
use crate::Client;

/// A sync begins unasked when this fraction of the buffer is waiting, so that the rest can fill meanwhile.
const BUFFER_DIVISOR: u64 = 6;

/// A flight's receipts, by the index of the copy.
type Taken = Vec<(u32, Vec<Receipts>)>;

struct Waiter {
    range: Range<u64>,
    taken: Taken,
    /// Whether it was covered.
    outcome: oneshot::Sender<Result<bool, DataError>>,
}

impl Waiter {
    fn receipts(&self, copy: u32) -> impl Iterator<Item = &Receipts> {
        self.taken.iter().filter(move |(index, _)| *index == copy).flat_map(|(_, receipts)| receipts)
    }
}

#[derive(Default)]
pub struct Syncing {
    waiters: Vec<Waiter>,
    is_under_way: bool,
    /// Somebody waits for the flights that begin at or before this offset.
    wanted: Option<u64>,
}

impl Client {
    /// Returns whether the stripes are durable. If not, they must be sent again.
    pub(super) async fn sync_fresh(
        self: &Arc<Self>,
        inode: u64,
        range: Range<u64>,
        taken: Taken,
    ) -> Result<bool, DataError> {
        let (outcome, answer) = oneshot::channel();
        if let Some(lease) = self.state.lock().lease(inode) {
            lease.syncing.waiters.push(Waiter { range, taken, outcome });
            self.tend_sync(lease);
        }
        // It goes unanswered only when the lease is lost, which ends the flight too.
        match answer.await {
            Ok(outcome) => outcome,
            Err(_) => std::future::pending().await,
        }
    }

    pub(super) fn sync_soon(self: &Arc<Self>, lease: &mut Lease, up_to: u64) {
        lease.syncing.wanted = lease.syncing.wanted.max(Some(up_to));
        self.tend_sync(lease);
    }

    pub(super) fn tend_sync(self: &Arc<Self>, lease: &mut Lease) {
        let Syncing { waiters, is_under_way, wanted } = &mut lease.syncing;
        let is_awaited = |wanted| {
            waiters.iter().any(|it| it.range.start <= wanted) && !lease.flights.is_sending_up_to(wanted)
        };
        let waiting_bytes: u64 = waiters.iter().map(|it| it.range.end - it.range.start).sum();
        if *is_under_way
            || !(wanted.is_some_and(is_awaited) || waiting_bytes > self.options.buffer_bytes / BUFFER_DIVISOR)
        {
            return;
        }
        *is_under_way = true;
        let inode = lease.targets.inode;
        let lease_generation = lease.generation;
        let mtime = lease.written.mtime;
        let stamp = WriteStamp { inode, lease_generation, exclusive: true, end: 0, mtime };
        let round = self.clone().sync_round(lease.targets.clone(), stamp, std::mem::take(waiters));
        self.spawn(lease.lost.clone().run_until_cancelled_owned(round).map(drop));
    }

    async fn sync_round(self: Arc<Self>, targets: Arc<Targets>, stamp: WriteStamp, waiters: Vec<Waiter>) {
        let covered = self.sync_and_mark(&targets, stamp, &waiters).await;
        if let Some(lease) = self.state.lock().lease(stamp.inode) {
            lease.syncing.is_under_way = false;
            self.tend_sync(lease);
        }
        for (index, waiter) in waiters.into_iter().enumerate() {
            waiter
                .outcome
                .send(covered.as_ref().map(|covered| covered[index]).map_err(DataError::clone))
                .ok();
        }
    }

    async fn sync_and_mark(
        &self,
        targets: &Targets,
        stamp: WriteStamp,
        waiters: &[Waiter],
    ) -> Result<Vec<bool>, DataError> {
        let sync = |copy| self.sync_copy(copy, waiters);
        let synced = self.on_copies(targets, sync).await?;
        let is_covered = |waiter: &Waiter| {
            synced.iter().all(|(copy, synced)| waiter.receipts(*copy).all(|it| fresh::is_covered(it, synced)))
        };
        let end = self.state.lock().lease(stamp.inode).map_or(0, |lease| {
            waiters
                .iter()
                .filter(|it| is_covered(it))
                .for_each(|it| _ = lease.flights.unsynced.remove(&it.range.start));
            lease.flights.sound_end()
        });
        let mark = |copy: &CopyMap| {
            let stamp = Some(WriteStamp { inode: copy.map.inode().0, end, ..stamp });
            let written =
                synced.iter().filter(|(index, _)| *index == copy.index).flat_map(|(_, it)| it.keys());
            let group = written.min().unwrap_or(&copy.map.groups()[0]);
            self.links.ask_all(*group, Operation::Patch(Patch { stamp, ..Patch::default() }))
        };
        self.on_copies(targets, mark).await?;
        Ok(waiters.iter().map(is_covered).collect())
    }

    async fn sync_copy(&self, copy: &CopyMap, waiters: &[Waiter]) -> Result<Receipts, DataError> {
        let taken: Vec<_> = waiters.iter().flat_map(|waiter| waiter.receipts(copy.index)).collect();
        fresh::sync(&self.links, &copy.map, &taken).await
    }
}
