//! Receiving a snapshot: another replica's rows, which are stored beside this one's own until they are
//! installed.

use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::{RaftProgress, RaftVote, SnapshotChunk};
use futures::{Stream, StreamExt};
use tokio::sync::Mutex;
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::Peers;
use crate::failure::Failure;
use crate::replicated::store::{Rows, Store};

/// A sender whose disk hangs still answers pings, so its stream would stay open for ever.
pub const CHUNK_TIMEOUT: Duration = Duration::from_secs(30);

/// The receiver of snapshots, whether the leader sends them or a replica that differs fetches them.
#[derive(Clone)]
pub struct Receiver {
    peers: Arc<Peers>,
    /// It is locked while a snapshot arrives, so that two cannot mix.
    store: Arc<Mutex<Arc<Store>>>,
}

/// A whole snapshot that has yet to be installed. Its rows stay as they are when the next one arrives.
pub struct Received {
    pub rows: Rows,
    pub progress: RaftProgress,
    /// The sender's vote, if it sent the rows as the leader.
    pub vote: Option<RaftVote>,
}

fn failed(cause: impl ToString) -> Failure {
    Failure::Unavailable(cause.to_string())
}

async fn next_chunk(
    chunks: &mut (impl Stream<Item = Result<SnapshotChunk, Status>> + Unpin),
    limit: Duration,
) -> Result<SnapshotChunk, Failure> {
    match timeout(limit, chunks.next()).await {
        Ok(Some(chunk)) => Ok(chunk?),
        Ok(None) => Err(Failure::Interrupted("the snapshot was cut short".to_owned())),
        Err(_) => Err(Failure::TimedOut("the sender has fallen silent".to_owned())),
    }
}

impl Receiver {
    pub fn new(peers: Arc<Peers>, store: Arc<Store>) -> Self {
        Self { peers, store: Arc::new(Mutex::new(store)) }
    }

    /// Stores chunks up to the last, which has the progress. `level` is the feature level of the rows.
    pub async fn receive(
        &self,
        level: u32,
        mut chunks: Streaming<SnapshotChunk>,
    ) -> Result<Received, Failure> {
        tracing::debug!(level, "receiving a snapshot");
        let directory = self.peers.directory.clone();
        let raise = move || directory.raise_level(level);
        self.peers.host.blocking(raise).await.map_err(failed)?;

        let mut store = self.store.clone().lock_owned().await;
        let mut is_first = true;
        loop {
            let SnapshotChunk { vote, progress, rows, .. } = next_chunk(&mut chunks, CHUNK_TIMEOUT).await?;
            // The lock goes along, since the write carries on if this call is cancelled.
            let write = self.peers.host.blocking(move || {
                let written = if is_first { store.receive_first(&rows) } else { store.receive_more(&rows) };
                Ok((written, store))
            });
            let (written, still_locked) = write.await.map_err(failed)?;
            store = still_locked;
            let rows = written.map_err(failed)?;
            if let Some(progress) = progress {
                return Ok(Received { rows, progress, vote });
            }
            is_first = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_sender_that_hangs_is_given_up() {
        let error = next_chunk(&mut futures::stream::pending(), Duration::from_millis(1)).await.unwrap_err();
        assert_eq!(Status::from(error).code(), tonic::Code::DeadlineExceeded);
    }
}
