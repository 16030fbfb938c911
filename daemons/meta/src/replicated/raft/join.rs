//! How replicas with empty disks become a cluster, or find the one that they belong to.
//!
//! 1. Replica 0 draws the cluster's UUID, once all the others have said that they have none.
//! 2. The others copy it to their disks.
//! 3. When all have it, replica 0 starts Raft.
//!
//! An empty disk beside a replica that has started only copies the UUID. It is a new node, with no
//! vote until `enlist` gets it one.

use std::collections::BTreeSet;
use std::time::Duration;

use cpfs_proto::ReplicaDescription;
use futures::stream::{FuturesUnordered, TryStreamExt};
use openraft::async_runtime::WatchReceiver;

use super::{Peers, Raft, replica_of};
use crate::error::Error;

const PAUSE: Duration = Duration::from_millis(50);

/// Returns once this replica knows its cluster, and has started Raft if that is its part.
pub async fn join(raft: &Raft, peers: &Peers) -> Result<(), Error> {
    learn_cluster(peers).await?;
    let voters: Vec<_> = raft.metrics().borrow_watched().membership_config.voter_ids().collect();
    let slots = voters.iter().map(|node| replica_of(*node) + 1).max().unwrap_or(0);
    if slots > peers.addresses.len() {
        return Err(Error::OtherCount(slots));
    }
    let cluster = peers.load_cluster();
    while peers.own == 0 && !raft.is_initialized().await.map_err(Error::raft)? {
        let others = describe_others(peers).await?;
        if others.iter().any(|other| other.started) {
            break;
        }
        if others.iter().all(|other| other.cluster == cluster) {
            let members: BTreeSet<_> = others.iter().map(|other| other.node).chain([peers.node]).collect();
            tracing::debug!(?members, "founding the shard");
            return raft.initialize(members).await.map_err(Error::raft);
        }
        tokio::time::sleep(PAUSE).await;
    }
    // A sole voter has nobody to wait an election timeout for.
    if voters == [peers.node] {
        raft.trigger().elect(false).await.map_err(Error::raft)?;
    }
    Ok(())
}

/// Steps 1 and 2. It returns once the directory names a cluster.
async fn learn_cluster(peers: &Peers) -> Result<(), Error> {
    while peers.stored_cluster().is_empty() {
        let others = describe_others(peers).await?;
        let cluster = match others.into_iter().find(|other| !other.cluster.is_empty()) {
            Some(other) => other.cluster,
            None if peers.own == 0 => uuid::Uuid::new_v4().to_string(),
            None => {
                tokio::time::sleep(PAUSE).await;
                continue;
            }
        };
        tracing::debug!(cluster, "this replica has learnt its cluster");
        let directory = peers.directory.clone();
        let save = move || directory.change_identity(|identity| identity.cluster = cluster);
        if let Err(error) = peers.host.blocking(save).await {
            return Err(Error::raft(peers.store.alarm().raise(error)));
        }
    }
    Ok(())
}

/// Describes the first other replica that is found to have started, or else all of them.
async fn describe_others(peers: &Peers) -> Result<Vec<ReplicaDescription>, Error> {
    let mut answers: FuturesUnordered<_> = peers.others().map(|replica| describe(peers, replica)).collect();
    let mut descriptions = Vec::new();
    while let Some(description) = answers.try_next().await? {
        if description.started && !description.cluster.is_empty() {
            return Ok(vec![description]);
        }
        descriptions.push(description);
    }
    Ok(descriptions)
}

/// Waits for a replica, however late it or its DNS record appears.
async fn describe(peers: &Peers, replica: usize) -> Result<ReplicaDescription, Error> {
    let address = &peers.addresses[replica];
    let mut failures = 0u32;
    let description = loop {
        match peers.describe(replica).await {
            // It is about to be restarted with the peers that it is to have.
            Ok(description)
                if description.started && (description.replicas as usize) < peers.addresses.len() => {}
            Ok(description) => break description,
            Err(_) => {}
        }
        if failures % 200 == 20 {
            tracing::info!(address, "waiting for a peer to answer, with the same peers as this replica");
        }
        failures = failures.wrapping_add(1);
        tokio::time::sleep(PAUSE).await;
    };
    if description.replica as usize != replica || description.replicas as usize != peers.addresses.len() {
        return Err(Error::OtherPeer(address.clone(), description.replica, description.replicas));
    }
    Ok(description)
}
