//! The memory that clients' requests may take, from when their payloads are read until their replies are sent.
//!
//! A connection that has no room is not read, so its sender waits. Servers are not counted, since clients'
//! requests wait for theirs.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::{Code, InodeNumber};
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
    /// The k of the group's code. It is the largest that there is until the server has joined its group.
    data_servers: Arc<AtomicU64>,
}

/// The budgets that one connection draws on.
pub struct Budget {
    /// From the narrowest to the widest. They are taken in that order.
    semaphores: Vec<Arc<Semaphore>>,
    data_servers: Arc<AtomicU64>,
}

impl Budgets {
    pub fn new() -> Self {
        Self {
            all: Arc::new(Semaphore::new(ALL_BYTES)),
            volumes: BTreeMap::new(),
            data_servers: Arc::new(AtomicU64::new(Code::MOST_DATA.into())),
        }
    }

    pub fn set_code(&self, code: Code) {
        self.data_servers.store(code.data() as u64, Ordering::Relaxed);
    }

    pub fn for_connection(&mut self, identity: Identity) -> Budget {
        let data_servers = self.data_servers.clone();
        let root = match identity {
            Identity::Server => return Budget { semaphores: Vec::new(), data_servers },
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
        let semaphores = vec![Arc::new(Semaphore::new(CONNECTION_BYTES)), volume, self.all.clone()];
        Budget { semaphores, data_servers }
    }
}

impl Budget {
    /// Waits until each budget has room for a request.
    pub async fn take(&self, request: &DataRequest, payload_bytes: usize) -> Vec<OwnedSemaphorePermit> {
        let mut permits = Vec::new();
        for semaphore in &self.semaphores {
            let weight = weight(request, self.data_servers.load(Ordering::Relaxed));
            let bytes = weight.saturating_add(payload_bytes as u64).min(CONNECTION_BYTES as u64);
            permits.extend(semaphore.clone().acquire_many_owned(bytes as u32).await);
        }
        permits
    }
}

/// The memory that a request takes, apart from its payload.
fn weight(request: &DataRequest, data_servers: u64) -> u64 {
    let block = BLOCK_BYTES as u64;
    let work = match &request.operation {
        Some(Operation::Read(read)) => read.length.into(),
        // It is made from k servers' blocks.
        Some(Operation::Reconstruct(read)) => {
            read.runs.iter().map(|run| data_servers * block * u64::from(run.count)).sum()
        }
        // It makes a delta as long as itself.
        Some(Operation::Patch(patch) | Operation::StandIn(StandIn { patch: Some(patch), .. })) => {
            patch.pieces.iter().map(|piece| block + u64::from(piece.length)).sum()
        }
        _ => 0,
    };
    work + (LEAST_BYTES + request.encoded_len()) as u64
}

#[cfg(test)]
mod tests {
    use cpfs_proto::{BandRun, Reconstruct};

    use super::*;

    #[tokio::test]
    async fn a_reconstruction_is_charged_for_the_blocks_of_k_servers() {
        let read = Reconstruct { runs: vec![BandRun::from(0..32)], ..Default::default() };
        let request = DataRequest { operation: Some(Operation::Reconstruct(read)), ..Default::default() };
        let mut budgets = Budgets::new();
        let budget = budgets.for_connection(Identity::Administrator);

        for (code, blocks) in [("12+3", 384), ("4+1", 128), ("1+1", 32)] {
            budgets.set_code(code.parse().unwrap());
            let charged = budget.take(&request, 0).await[0].num_permits();
            assert_eq!((charged - LEAST_BYTES) / BLOCK_BYTES, blocks, "{code}");
        }
    }
}
