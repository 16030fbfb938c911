//! The types and the settings that openraft runs with.

use std::{fmt, io};

use bytes::Bytes;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Outcome, decode_exactly};
use openraft::{Config, EmptyNode, SnapshotPolicy};
use prost::Message;

use crate::replicated::state::level_raised_by;

/// A command as the log has it. It is decoded only to be applied, so no replica changes it in passing it on.
#[derive(Clone, Debug)]
pub struct Proposal {
    pub(super) command: Bytes,
    /// The feature level that the command raises the shard to, or 0.
    pub(super) raises_level_to: u32,
}

impl Proposal {
    pub fn new(kind: Kind) -> Self {
        let raises_level_to = level_raised_by(&kind);
        Self { command: Command { kind: Some(kind) }.encode_to_vec().into(), raises_level_to }
    }

    /// Fails unless this program knows every part of the command.
    pub(super) fn decode(&self) -> io::Result<Command> {
        decode_exactly(self.command.clone()).map_err(|cause| {
            io::Error::other(format!("the log has a command that cannot be applied: {cause}"))
        })
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a command")
    }
}

// Nodes are empty because addresses come from flags, so that they can change without a quorum.
openraft::declare_raft_types!(pub Types: D = Proposal, R = Outcome, Node = EmptyNode);

/// A snapshot comes every `snapshot_commands` commands, and the log is cut back after each.
pub fn config(snapshot_commands: u64) -> Config {
    Config {
        // An append's timeout follows the heartbeat, and must leave room for a slow sync.
        heartbeat_interval: 250,
        election_timeout_min: 750,
        election_timeout_max: 1250,
        enable_pre_vote: Some(true),
        // A leader that can send and not hear must fall silent, or nobody would stand against it.
        quorum_loss_probe_interval: Some(3000),
        // The store may be behind the log after a restart, and only an election commits the rest.
        enable_leader_restore: Some(false),
        // A follower that has lost entries is told so, and comes back as a new node. One of the first release
        // cannot be told, and would otherwise never catch up.
        allow_log_reversion: Some(true),
        snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_commands),
        max_in_snapshot_log_to_keep: snapshot_commands / 4,
        install_snapshot_timeout: 600_000,
        ..Config::default()
    }
}
