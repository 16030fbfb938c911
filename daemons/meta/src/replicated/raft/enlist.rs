//! How a new node gets a vote: in place of a disk that was wiped, or in a shard that grows.
//!
//! To *enlist* is to ask the leader for a vote. A *slot* is a replica's place in the shard, which one voter
//! fills.
//!
//! 1. The leader makes the node a learner, and streams it a snapshot and then the log.
//! 2. Once every slot has a node that is up to date, one joint change makes those the voters.
//!
//! Every replica asks at each start until the answer is yes, so a change that was cut short is finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::{EnlistRequest, Levels};
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, Membership};
use tokio::time::{sleep, timeout};

use super::{Peers, Raft, replica_of};
use crate::failure::Failure;

const PAUSE: Duration = Duration::from_millis(200);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// A node that is no more entries behind than this holds up no commit for long.
const LAG: u64 = 256;

/// Asks each replica in turn, since any may be the leader, until this node has a vote.
pub async fn seek(raft: &Raft, peers: &Arc<Peers>) {
    let request = EnlistRequest {
        node: peers.node,
        replicas: peers.addresses.len() as u32,
        levels: Some(peers.own_levels()),
    };
    for (attempt, replica) in (0..peers.addresses.len()).cycle().enumerate() {
        let answer = if replica == peers.own {
            Some(grant(raft.clone(), peers.clone(), request).await)
        } else {
            timeout(ATTEMPT_TIMEOUT, peers.enlist_with(replica, request)).await.ok()
        };
        match answer {
            Some(Ok(())) => {
                tracing::info!("this replica has a vote");
                return;
            }
            Some(Err(failure)) if attempt % 100 == 99 => {
                tracing::info!(replica, "waiting for a vote: {failure}");
            }
            _ => sleep(PAUSE).await,
        }
    }
}

fn not_yet(reason: impl ToString) -> Failure {
    Failure::Unavailable(reason.to_string())
}

/// On the leader, takes the next step towards giving a node its vote. It succeeds only if none is left to
/// take.
pub async fn grant(raft: Raft, peers: Arc<Peers>, request: EnlistRequest) -> Result<(), Failure> {
    let EnlistRequest { node, replicas, levels } = request;
    let metrics = raft.metrics().borrow_watched().clone();
    Levels::stated(levels).require(peers.level()?).map_err(not_yet)?;
    let Some(matched) = &metrics.replication else { return Err(not_yet("it is not the leader")) };
    let slots = peers.addresses.len();
    let slot = replica_of(node);
    let wants_leaders_slot = slot == peers.own && node != peers.node;
    if replicas as usize != slots || slot >= slots || wants_leaders_slot {
        return Err(not_yet("the leader has other peers"));
    }
    let membership = metrics.membership_config.membership();
    if membership.get_joint_config().len() == 1 && membership.voter_ids().any(|voter| voter == node) {
        return Ok(());
    }
    let has_caught_up = |learner: u64| {
        let reached = matched.get(&learner).copied().flatten();
        peers.follows(learner) && reached.is_some_and(|id| Some(id.index + LAG) >= metrics.last_log_index)
    };
    let change = next_change(membership, node, slots, has_caught_up)?;
    tracing::info!(?change, "changing the shard's members");
    raft.change_membership(change, false).await.map_err(not_yet)?;
    Err(not_yet("ask again"))
}

/// The change of members that brings `node` a step closer to its vote.
fn next_change(
    membership: &Membership<u64, EmptyNode>,
    node: u64,
    slots: usize,
    has_caught_up: impl Fn(u64) -> bool,
) -> Result<ChangeMembers<u64, EmptyNode>, Failure> {
    // Another learner in the same slot is an earlier disk of the same replica.
    let is_superseded = |learner: &u64| replica_of(*learner) == replica_of(node) && *learner != node;
    let superseded: BTreeSet<_> = membership.learner_ids().filter(is_superseded).collect();
    if !superseded.is_empty() {
        return Ok(ChangeMembers::RemoveNodes(superseded));
    }
    if membership.get_node(&node).is_none() {
        return Ok(ChangeMembers::AddNodes([(node, EmptyNode {})].into()));
    }
    let mut by_slot = BTreeMap::new();
    for voter in membership.get_joint_config().last().into_iter().flatten() {
        by_slot.insert(replica_of(*voter), *voter);
    }
    for learner in membership.learner_ids() {
        if has_caught_up(learner) {
            by_slot.insert(replica_of(learner), learner);
        }
    }
    if by_slot.len() < slots {
        return Err(not_yet("another new replica has not caught up"));
    }
    let wanted: BTreeSet<_> = by_slot.into_values().collect();
    if membership.get_joint_config() == std::slice::from_ref(&wanted) {
        return Err(not_yet("this replica has not caught up"));
    }
    Ok(ChangeMembers::ReplaceAllVoters(wanted))
}

/// On the leader, the other voters that are following it. During a joint change, each must be a voter on both
/// sides.
pub fn standbys(raft: &Raft, peers: &Peers) -> Vec<u64> {
    let membership = raft.metrics().borrow_watched().membership_config.clone();
    let [first, rest @ ..] = &membership.membership().get_joint_config()[..] else { return Vec::new() };
    let is_standby = |node: &u64| {
        let is_voter = rest.iter().all(|voters| voters.contains(node));
        is_voter && *node != peers.node && peers.follows(*node) && raft.is_leader()
    };
    first.iter().copied().filter(is_standby).collect()
}
