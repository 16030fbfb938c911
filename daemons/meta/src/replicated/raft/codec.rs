//! Conversions between openraft's types and our protobuf messages.

use std::collections::BTreeSet;

use cpfs_proto::raft_entry::Payload;
use cpfs_proto::{RaftEntry, RaftLogId, RaftMembership, RaftProgress, RaftVote, RaftVoters};
use openraft::impls::leader_id_adv::LeaderId;
use openraft::{EmptyNode, EntryPayload, Membership, StoredMembership};

use super::Proposal;

// These are spelled out, since the compiler cannot tell openraft's own aliases apart in an `impl`.

/// A term, and the node that leads in it.
type Leader = LeaderId<u64, u64>;
/// A node's promise to follow one leader, and no earlier one.
pub type Vote = openraft::Vote<Leader>;
/// An entry's place in the log, and the leader that wrote it.
pub type LogId = openraft::LogId<Leader>;
/// An entry of the log: a command, a change of members, or a new leader's blank.
pub type Entry = openraft::Entry<Leader, EntryPayload<Proposal, u64, EmptyNode>>;
/// The last entry that a set of rows includes, and the shard's members there.
pub type Progress = openraft::SnapshotMeta<Leader, u64, EmptyNode>;

/// A type of openraft's that is stored and sent as one of our messages.
pub trait Coded {
    type Message;
    fn encode(&self) -> Self::Message;
    fn decode(message: Self::Message) -> Self;
}

impl<T: Coded> Coded for Option<T> {
    type Message = Option<T::Message>;

    fn encode(&self) -> Self::Message {
        self.as_ref().map(T::encode)
    }

    fn decode(message: Self::Message) -> Self {
        message.map(T::decode)
    }
}

impl Coded for Vote {
    type Message = RaftVote;

    fn encode(&self) -> RaftVote {
        RaftVote { term: self.leader_id.term, node: self.leader_id.node_id, committed: self.committed }
    }

    fn decode(RaftVote { term, node, committed }: RaftVote) -> Self {
        Self { leader_id: LeaderId { term, node_id: node }, committed }
    }
}

impl Coded for LogId {
    type Message = RaftLogId;

    fn encode(&self) -> RaftLogId {
        RaftLogId { term: self.leader_id.term, node: self.leader_id.node_id, index: self.index }
    }

    fn decode(RaftLogId { term, node, index }: RaftLogId) -> Self {
        Self { leader_id: LeaderId { term, node_id: node }, index }
    }
}

impl Coded for Membership<u64, EmptyNode> {
    type Message = RaftMembership;

    fn encode(&self) -> RaftMembership {
        let voters = |nodes: &BTreeSet<u64>| RaftVoters { nodes: nodes.iter().copied().collect() };
        let nodes = self.nodes().map(|(node, _)| *node).collect();
        RaftMembership { configs: self.get_joint_config().iter().map(voters).collect(), nodes }
    }

    fn decode(message: RaftMembership) -> Self {
        let configs = message.configs.into_iter().map(|voters| voters.nodes.into_iter().collect());
        Self::new_with_defaults(configs.collect(), message.nodes)
    }
}

impl Coded for Entry {
    type Message = RaftEntry;

    fn encode(&self) -> RaftEntry {
        let mut entry = RaftEntry { id: Some(self.log_id.encode()), ..RaftEntry::default() };
        match &self.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(proposal) => {
                entry.payload = Some(Payload::Command(proposal.command.clone()));
                entry.raises_level_to = proposal.raises_level_to;
            }
            EntryPayload::Membership(membership) => {
                entry.payload = Some(Payload::Membership(membership.encode()));
            }
        }
        entry
    }

    fn decode(message: RaftEntry) -> Self {
        let payload = match message.payload {
            None => EntryPayload::Blank,
            Some(Payload::Command(command)) => {
                EntryPayload::Normal(Proposal { command, raises_level_to: message.raises_level_to })
            }
            Some(Payload::Membership(membership)) => EntryPayload::Membership(Coded::decode(membership)),
        };
        Self { log_id: Coded::decode(message.id.unwrap_or_default()), payload }
    }
}

impl Coded for Progress {
    type Message = RaftProgress;

    fn encode(&self) -> RaftProgress {
        RaftProgress {
            applied: self.last_log_id.encode(),
            membership_id: self.last_membership.log_id().encode(),
            membership: Some(self.last_membership.membership().encode()),
        }
    }

    fn decode(message: RaftProgress) -> Self {
        let membership = Coded::decode(message.membership.unwrap_or_default());
        Self {
            last_log_id: Coded::decode(message.applied),
            last_membership: StoredMembership::new(Coded::decode(message.membership_id), membership),
        }
    }
}
