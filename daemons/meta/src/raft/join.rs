//! How replicas with empty disks become a cluster.
//!
//! 1. Replica 0 draws the cluster's UUID, once all the others have said that they have none.
//! 2. The others copy it to their disks.
//! 3. When all have it, replica 0 starts Raft.
//!
//! So an empty disk beside a replica that has started is one that was wiped. It has forgotten its
//! votes, and must not take part.

use std::collections::BTreeSet;
use std::time::Duration;

use cpfs_disk::Directory;
use cpfs_proto::ReplicaDescription;
use openraft::async_runtime::WatchReceiver;

use super::{Peers, Raft};
use crate::Error;

const PAUSE: Duration = Duration::from_millis(50);

pub async fn join(raft: &Raft, peers: &Peers, directory: &mut Directory) -> Result<(), Error> {
    while directory.identity.cluster.is_empty() {
        let others = describe_all(peers).await?;
        if others.iter().any(|other| other.started) {
            return Err(Error::Wiped);
        }
        let known = others.into_iter().map(|other| other.cluster).find(|cluster| !cluster.is_empty());
        match known.or_else(|| (peers.own == 0).then(|| uuid::Uuid::new_v4().to_string())) {
            Some(cluster) => {
                directory.identity.cluster = cluster;
                directory.save()?;
            }
            None => tokio::time::sleep(PAUSE).await,
        }
    }
    let voters = raft.metrics().borrow_watched().membership_config.voter_ids().count();
    if voters != 0 && voters != peers.addresses.len() {
        return Err(Error::OtherCount(voters));
    }
    let cluster = peers.cluster.get_or_init(|| directory.identity.cluster.clone());
    while peers.own == 0 && !raft.is_initialized().await.map_err(Error::raft)? {
        if describe_all(peers).await?.iter().all(|other| other.cluster == *cluster) {
            let members: BTreeSet<_> = (0..peers.addresses.len() as u64).collect();
            return raft.initialize(members).await.map_err(Error::raft);
        }
        tokio::time::sleep(PAUSE).await;
    }
    // Alone, there is nobody to wait an election timeout for.
    if voters == 1 {
        raft.trigger().elect(false).await.map_err(Error::raft)?;
    }
    Ok(())
}

/// Waits for every other replica, however late it or its DNS record appears.
async fn describe_all(peers: &Peers) -> Result<Vec<ReplicaDescription>, Error> {
    let mut descriptions = Vec::new();
    for replica in peers.others() {
        let (address, mut failures) = (&peers.addresses[replica], 0u32);
        let description = loop {
            match peers.describe(replica).await {
                Ok(description) => break description,
                Err(status) if failures % 200 == 20 => {
                    tracing::info!(address, "waiting for a peer: {}", status.message())
                }
                Err(_) => {}
            }
            failures = failures.wrapping_add(1);
            tokio::time::sleep(PAUSE).await;
        };
        if (description.replica as usize, description.replicas as usize) != (replica, peers.addresses.len()) {
            return Err(Error::OtherPeer(address.clone(), description.replica, description.replicas));
        }
        descriptions.push(description);
    }
    Ok(descriptions)
}
