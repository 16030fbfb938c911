//! The memory that clients' requests may take, from when their payloads are read until their replies are sent.
//!
//! A connection that has no room is not read, so its sender waits. Servers are not counted, since clients'
//! requests wait for theirs.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_net::pki::Identity;
use cpfs_net::transport::frame::FRAME_BYTES;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataRequest, StandIn};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const CONNECTION_BYTES: usize = FRAME_BYTES;
const VOLUME_BYTES: usize = 32 << 20;
const ALL_BYTES: usize = 128 << 20;
/// What any request costs, in blocks that it touches and in bookkeeping.
const LEAST_BYTES: usize = 16 << 10;

/// The budgets that connections share: the whole server's, and each volume's.
pub struct Budgets {
    all: Arc<Semaphore>,
    /// By root. Administrators' mounts share one.
    volumes: BTreeMap<Option<InodeNumber>, Weak<Semaphore>>,
}

/// The budgets that one connection draws on, from the narrowest to the widest. They are taken in that order.
pub struct Budget(Vec<Arc<Semaphore>>);

impl Budgets {
    pub fn new() -> Self {
        Self { all: Arc::new(Semaphore::new(ALL_BYTES)), volumes: BTreeMap::new() }
    }

    pub fn for_connection(&mut self, identity: Identity) -> Budget {
        let root = match identity {
            Identity::Server => return Budget(Vec::new()),
            Identity::Administrator => None,
            Identity::Client { root, .. } => Some(InodeNumber(root)),
        };
        self.volumes.retain(|_, volume| volume.strong_count() > 0);
        let volume = self
            .volumes
            .get(&root)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| Arc::new(Semaphore::new(VOLUME_BYTES)));
        self.volumes.insert(root, Arc::downgrade(&volume));
        Budget(vec![Arc::new(Semaphore::new(CONNECTION_BYTES)), volume, self.all.clone()])
    }
}

impl Budget {
    /// Waits until each budget has room for a request.
    pub async fn take(&self, request: &DataRequest, payload_bytes: usize) -> Vec<OwnedSemaphorePermit> {
        let mut permits = Vec::new();
        for semaphore in &self.0 {
            let bytes = weight(request).saturating_add(payload_bytes as u64).min(CONNECTION_BYTES as u64);
            permits.extend(semaphore.clone().acquire_many_owned(bytes as u32).await);
        }
        permits
    }
}

/// The memory that a request takes, apart from its payload.
fn weight(request: &DataRequest) -> u64 {
    let block = BLOCK_BYTES as u64;
    let work = match &request.operation {
        Some(Operation::Read(read)) => read.length.into(),
        // It is made from k servers' blocks. A read under a wider code asks each server for fewer.
        Some(Operation::Reconstruct(read)) => {
            read.runs.iter().map(|run| 4 * block * u64::from(run.count)).sum()
        }
        // It makes a delta as long as itself.
        Some(Operation::Patch(patch) | Operation::StandIn(StandIn { patch: Some(patch), .. })) => {
            patch.pieces.iter().map(|piece| block + u64::from(piece.length)).sum()
        }
        _ => 0,
    };
    work + (LEAST_BYTES + request.encoded_len()) as u64
}
