//! How a new node gets a vote: in place of a disk that was wiped, or in a shard that grows.
//!
//! 1. The leader makes it a learner, and streams it a snapshot and then the log.
//! 2. Once every replica has a node that is up to date, one joint change makes those the voters.
//!
//! Every replica asks at each start until the answer is yes, so a change that was cut short is finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::{EnlistRequest, Levels};
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{Peers, Raft, replica_of};

const PAUSE: Duration = Duration::from_millis(200);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// A node that is no more entries behind than this holds up no commit for long.
const LAG: u64 = 256;

pub async fn seek(raft: &Raft, peers: &Arc<Peers>) {
    let request = EnlistRequest {
        node: peers.node,
        replicas: peers.addresses.len() as u32,
        levels: Some(peers.own_levels()),
    };
    for (attempt, replica) in (0..peers.addresses.len()).cycle().enumerate() {
        let answer = match replica == peers.own {
            true => Ok(grant(raft.clone(), peers.clone(), request).await),
            false => timeout(ATTEMPT_TIMEOUT, peers.enlist_with(replica, request)).await,
        };
        match answer {
            Ok(Ok(())) => return tracing::info!("this replica has a vote"),
            Ok(Err(status)) if attempt % 100 == 99 => {
                tracing::info!(replica, "waiting for a vote: {}", status.message())
            }
            _ => sleep(PAUSE).await,
        }
    }
}

pub async fn grant(
    raft: Raft,
    peers: Arc<Peers>,
    EnlistRequest { node, replicas, levels }: EnlistRequest,
) -> Result<(), Status> {
    let metrics = raft.metrics().borrow_watched().clone();
    let count = peers.addresses.len();
    let later = |reason: &str| Status::unavailable(reason);
    Levels::stated(levels).require(peers.level()?).map_err(|reason| later(&reason))?;
    let membership = metrics.membership_config.membership();
    let matched = metrics.replication.as_ref();
    let matched = matched.ok_or_else(|| later("it is not the leader"))?;
    if replicas as usize != count
        || replica_of(node) >= count
        || (replica_of(node) == peers.own && node != peers.node)
    {
        return Err(later("the leader has other peers"));
    }
    let is_voter = |node: u64| membership.voter_ids().any(|voter| voter == node);
    if membership.get_joint_config().len() == 1 && is_voter(node) {
        return Ok(());
    }
    let rivals: BTreeSet<_> =
        membership.learner_ids().filter(|it| replica_of(*it) == replica_of(node) && *it != node).collect();
    let change = if !rivals.is_empty() {
        ChangeMembers::RemoveNodes(rivals)
    } else if membership.get_node(&node).is_none() {
        ChangeMembers::AddNodes([(node, EmptyNode {})].into())
    } else {
        let is_close = |node: &u64| {
            let reached = matched.get(node).copied().flatten();
            peers.follows(*node) && reached.is_some_and(|it| Some(it.index + LAG) >= metrics.last_log_index)
        };
        let voters = membership.get_joint_config().last().into_iter().flatten().copied();
        let nodes = voters.chain(membership.learner_ids().filter(is_close));
        let seats: BTreeMap<_, _> = nodes.map(|node| (replica_of(node), node)).collect();
        if seats.len() < count {
            return Err(later("another new replica has not caught up"));
        }
        let wanted: BTreeSet<_> = seats.into_values().collect();
        if membership.get_joint_config() == std::slice::from_ref(&wanted) {
            return Err(later("this replica has not caught up"));
        }
        ChangeMembers::ReplaceAllVoters(wanted)
    };
    tracing::info!(?change, "changing the shard's members");
    raft.change_membership(change, false).await.map_err(|error| later(&error.to_string()))?;
    Err(later("ask again"))
}

/// On the leader, the other voters that are following it.
pub fn standbys(raft: &Raft, peers: &Peers) -> Vec<u64> {
    let membership = raft.metrics().borrow_watched().membership_config.clone();
    let is_standby = |node: &u64| *node != peers.node && peers.follows(*node) && raft.is_leader();
    match &membership.membership().get_joint_config()[..] {
        [] => Vec::new(),
        [first, rest @ ..] => first
            .iter()
            .copied()
            .filter(|node| rest.iter().all(|it| it.contains(node)))
            .filter(is_standby)
            .collect(),
    }
}
