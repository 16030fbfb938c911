//! Which of a shard's replicas could take over now, as its leader sees them.

use cpfs_proto::{DiskCondition, MetaRole};
use openraft::async_runtime::WatchReceiver;

use super::{Peers, Raft, enlist, replica_of};

/// The state of a replica that is not the leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    /// It could take over, but has no room for the state to grow.
    Full,
    Stuck,
    Behind,
    /// It is a new node, and has no vote yet.
    Rebuilding,
    Silent,
}

impl Readiness {
    /// The state of a replica that is up to date, and has such a disk.
    pub fn with(disk: DiskCondition) -> Self {
        match disk {
            DiskCondition::Sound => Self::Ready,
            DiskCondition::Full => Self::Full,
            DiskCondition::Stuck => Self::Stuck,
        }
    }

    pub fn role(self) -> MetaRole {
        if matches!(self, Self::Ready | Self::Full) { MetaRole::Standby } else { MetaRole::Down }
    }

    /// What follows the server's name in a status. It is empty if the role says all.
    pub fn problem(self) -> &'static str {
        match self {
            Self::Ready | Self::Silent => "",
            Self::Full => {
                "has a full disk, so its shard takes no new files; delete some, or enlarge the disk"
            }
            Self::Stuck => "has a disk that does not answer",
            Self::Behind => "is behind the active server, and is catching up",
            Self::Rebuilding => "is being rebuilt from its peers, and has no vote yet",
        }
    }
}

/// On the leader, the state of another replica.
pub fn of_replica(raft: &Raft, peers: &Peers, replica: usize) -> Readiness {
    let membership = raft.metrics().borrow_watched().membership_config.clone();
    let mut nodes = membership.nodes().map(|(node, _)| *node);
    match nodes.find(|node| replica_of(*node) == replica && peers.follows(*node)) {
        Some(node) => of_node(raft, peers, node),
        None => Readiness::Silent,
    }
}

fn of_node(raft: &Raft, peers: &Peers, node: u64) -> Readiness {
    let Some(reply) = peers.followers().reply_of(node).filter(|_| raft.is_leader()) else {
        return Readiness::Silent;
    };
    if reply.disk == DiskCondition::Stuck {
        Readiness::Stuck
    } else if !enlist::standbys(raft, peers).contains(&node) {
        Readiness::Rebuilding
    } else if matched_index(raft, node) < Some(peers.followers().index_due()) {
        Readiness::Behind
    } else {
        Readiness::with(reply.disk)
    }
}

/// On the leader, the last entry that a node is known to have.
pub fn matched_index(raft: &Raft, node: u64) -> Option<u64> {
    let metrics = raft.metrics();
    let matched = *metrics.borrow_watched().replication.as_ref()?.get(&node)?;
    matched.map(|id| id.index)
}

/// On the leader, the standby with the longest log among those whose disks answer.
pub fn successor(raft: &Raft, peers: &Peers) -> Option<u64> {
    let mut standbys = enlist::standbys(raft, peers);
    standbys.retain(|node| of_node(raft, peers, *node) != Readiness::Stuck);
    standbys.into_iter().max_by_key(|node| matched_index(raft, *node))
}
