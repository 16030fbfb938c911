//! What every replica does for a comparison: it keeps captures, and answers the others.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_net::transport::Host;
use cpfs_proto::{RaftLogId, SnapshotChunk, Verdict};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::failure::Failure;
use crate::replicated::raft::RaftLog;
use crate::replicated::store::{Rows, Store, keys, pages};

/// A capture holds on to the store's old pages, so one that nobody asks about is soon dropped.
const CAPTURE_LIFETIME: Duration = Duration::from_secs(30);
/// A replay of the log may pass many `compare` commands at once.
const MOST_CAPTURES: usize = 4;
/// How long a replica that is behind gets to reach the command.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

/// The rows as they were at one `compare` command.
struct Capture {
    taken: Instant,
    rows: Rows,
}

/// This server's state, as the subject of comparisons.
pub struct Replica {
    store: Arc<Store>,
    log: RaftLog,
    host: Arc<dyn Host>,
    /// The captures by their places in the log. There are at most [`MOST_CAPTURES`].
    captures: Mutex<BTreeMap<u64, Capture>>,
    /// It is present from when the state is found to differ until it has been replaced.
    verdict: watch::Sender<Option<Verdict>>,
}

impl Replica {
    pub fn new(store: Arc<Store>, log: RaftLog, host: Arc<dyn Host>, verdict: Option<Verdict>) -> Self {
        Self { store, log, host, captures: Mutex::default(), verdict: watch::Sender::new(verdict) }
    }

    /// Takes a capture. It must be called just after a `compare` command has been applied.
    pub fn capture(&self) {
        let rows = self.store.rows.read().clone();
        let mut captures = self.captures.lock();
        captures.insert(rows.applied_index(), Capture { taken: Instant::now(), rows });
        if captures.len() > MOST_CAPTURES {
            captures.pop_first();
        }
        debug_assert!(captures.len() <= MOST_CAPTURES);
    }

    pub fn drop_old_captures(&self) {
        self.captures.lock().retain(|_, capture| capture.taken.elapsed() < CAPTURE_LIFETIME);
    }

    /// Reads every row of the capture at this place in the log, and drops it.
    ///
    /// Fails with [`Failure::Damaged`] if the store cannot be read.
    pub async fn digest_at(&self, index: u64) -> Result<Bytes, Failure> {
        let mut pages = pages(self.take_capture(index).await?, self.host.clone());
        let mut digest = Sha256::new();
        let unreadable = |error| Failure::Damaged(format!("its store cannot be read: {error}"));
        while let Some(page) = pages.try_next().await.map_err(unreadable)? {
            for row in page.iter().filter(|row| row.key != keys::PROGRESS) {
                for part in [&row.key, &row.value] {
                    digest.update((part.len() as u64).to_le_bytes());
                    digest.update(part);
                }
            }
        }
        Ok(Bytes::copy_from_slice(&digest.finalize()))
    }

    async fn take_capture(&self, index: u64) -> Result<Rows, Failure> {
        let deadline = Instant::now() + CATCH_UP_TIMEOUT;
        loop {
            if let Some(capture) = self.captures.lock().remove(&index) {
                return Ok(capture.rows);
            }
            // A replica that was sent a snapshot never applies the command.
            if Instant::now() > deadline {
                tracing::debug!(index, "the comparison's command was not applied here in time");
                return Err(Failure::Unavailable("it is catching up".to_owned()));
            }
            sleep(POLL).await;
        }
    }

    /// The rows as they are now, for a replica that is being replaced. They include the committed entry
    /// `least`.
    ///
    /// The first chunk has only their feature level, and the last has only their place in the log.
    pub fn read_state(
        &self,
        least: Option<RaftLogId>,
    ) -> Result<BoxStream<'static, io::Result<SnapshotChunk>>, Failure> {
        if self.verdict().is_some() {
            return Err(Failure::Unavailable("it is being replaced itself".to_owned()));
        }
        let mut rows = self.store.rows.read().clone();
        if let Some(least) = least {
            self.log.bring_forward(&mut rows, least)?;
        }
        if rows.progress.applied.is_none() {
            return Err(Failure::Unavailable("it is catching up".to_owned()));
        }
        let first = SnapshotChunk { level: rows.level()?, ..SnapshotChunk::default() };
        let last = SnapshotChunk { progress: Some(rows.progress.clone()), ..SnapshotChunk::default() };
        let middle =
            pages(rows, self.host.clone()).map_ok(|rows| SnapshotChunk { rows, ..SnapshotChunk::default() });
        Ok(stream::iter([Ok(first)]).chain(middle).chain(stream::iter([Ok(last)])).boxed())
    }

    pub fn verdict(&self) -> Option<Verdict> {
        self.verdict.borrow().clone()
    }

    /// Makes the server stop serving, and replace its state.
    pub fn accept_verdict(&self, verdict: Verdict) {
        tracing::debug!(verdict.index, ?verdict.sound_replicas, "this replica has been given a verdict");
        self.verdict.send_replace(Some(verdict));
    }

    pub async fn await_verdict(&self) {
        self.verdict.subscribe().wait_for(Option::is_some).await.ok();
    }

    pub(super) fn mark_replaced(&self) {
        self.captures.lock().clear();
        self.verdict.send_replace(None);
    }

    pub async fn await_replacement(&self) {
        self.verdict.subscribe().wait_for(Option::is_none).await.ok();
    }
}

#[cfg(test)]
mod tests {
    use cpfs_disk::{Disk, MemoryDisk};
    use cpfs_layout::InodeNumber;

    use super::*;
    use crate::replicated::raft::{test_directory, test_host};
    use crate::replicated::store::FILE;

    #[tokio::test]
    async fn a_store_that_cannot_be_read_says_so_and_gives_no_digest() {
        let disk = Arc::new(MemoryDisk::default());
        let log = RaftLog::open(test_directory(disk.clone()), test_host()).unwrap();
        let store = Store::open(disk.clone(), 0).unwrap();
        // More than its cache holds.
        for version in 0..400 {
            store.rows.write().put(keys::change(InodeNumber(1), version), &Bytes::from(vec![1; 60_000]));
        }
        store.flush().unwrap();
        drop(store);
        let replica = Replica::new(Arc::new(Store::open(disk.clone(), 0).unwrap()), log, test_host(), None);
        for offset in (0..disk.open(FILE).unwrap().unwrap().length().unwrap()).step_by(4096) {
            disk.spoil(FILE, offset, true);
        }
        replica.capture();
        let failure = replica.digest_at(0).await.unwrap_err();
        assert_eq!(tonic::Status::from(failure).code(), tonic::Code::DataLoss);
    }
}
