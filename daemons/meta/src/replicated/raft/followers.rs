//! What a leader remembers of its followers' replies.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use cpfs_proto::{DiskCondition, Levels, RaftLogId, RaftVote};

/// A node that has not replied to an append for this long no longer counts as following.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);
/// A node that lacks an entry which was applied here this long ago is behind.
const LAG_TIMEOUT: Duration = Duration::from_secs(3);

/// A follower's last reply to an append.
#[derive(Clone, Copy)]
pub struct LastReply {
    pub at: Instant,
    pub levels: Levels,
    pub disk: DiskCondition,
}

/// The last entry that a follower has said is durable.
struct Acknowledgement {
    /// This leader's vote at the time. Under a later one the follower may rightly have dropped the entry.
    vote: Option<RaftVote>,
    entry: RaftLogId,
}

/// The followers, by node.
#[derive(Default)]
pub struct Followers {
    replies: BTreeMap<u64, LastReply>,
    acknowledgements: BTreeMap<u64, Acknowledgement>,
    /// When each index had been applied here, oldest first. Only the first is older than [`LAG_TIMEOUT`].
    applied: VecDeque<(Instant, u64)>,
}

impl Followers {
    pub fn note_reply(&mut self, node: u64, reply: LastReply) {
        self.replies.insert(node, reply);
    }

    pub fn forget_reply(&mut self, node: u64) {
        self.replies.remove(&node);
    }

    /// The last reply of a node that is following.
    pub fn reply_of(&self, node: u64) -> Option<LastReply> {
        self.replies.get(&node).copied().filter(|reply| reply.at.elapsed() < SILENCE_TIMEOUT)
    }

    /// Whether any node that is following has a full disk.
    pub fn is_any_full(&self) -> bool {
        let is_full = |reply: &LastReply| reply.disk == DiskCondition::Full;
        self.replies.values().any(|reply| is_full(reply) && reply.at.elapsed() < SILENCE_TIMEOUT)
    }

    pub fn note_acknowledged(&mut self, node: u64, vote: Option<RaftVote>, entry: RaftLogId) {
        self.acknowledgements.insert(node, Acknowledgement { vote, entry });
    }

    pub fn acknowledged(&self, node: u64, vote: Option<RaftVote>) -> Option<RaftLogId> {
        self.acknowledgements.get(&node).filter(|last| last.vote == vote).map(|last| last.entry)
    }

    /// Must be called often, whether this replica leads or not.
    pub fn note_applied(&mut self, index: u64, now: Instant) {
        self.applied.push_back((now, index));
        while self.applied.get(1).is_some_and(|(at, _)| *at + LAG_TIMEOUT <= now) {
            self.applied.pop_front();
        }
    }

    /// The index that a node must have reached, or be behind.
    pub fn index_due(&self) -> u64 {
        self.applied.front().map_or(0, |(_, index)| *index)
    }
}
