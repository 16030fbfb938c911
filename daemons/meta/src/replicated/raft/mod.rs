//! Replication of the state with openraft.

mod appends;
pub(super) mod codec;
pub(super) mod destination;
pub mod enlist;
pub mod join;
mod log;
mod machine;
pub(super) mod peers;
mod receiver;

use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use cpfs_disk::Directory;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Outcome, decode_exactly};
use openraft::{Config, EmptyNode, SnapshotPolicy};
use parking_lot::Mutex;
use prost::Message;

pub use self::log::{FOLDER as LOG_FOLDER, RaftLog};
pub use self::machine::Machine;
pub use self::peers::{Peers, node_of, replica_of};
pub use self::receiver::{CHUNK_TIMEOUT, Received, Receiver};
// OLD: use replicated::service::{ReplicationService, RunningRaft}
#[allow(unused_imports)]
pub use crate::replicated::service::{ReplicationService, RunningRaft as RaftSlot};

use crate::replicated::state::level_raised_by;

/// A server's directory, whose level is raised by whichever task first stores something of a newer one.
pub type SharedDirectory = Arc<Mutex<Directory>>;

/// A command as the log has it. It is decoded only to be applied, so no replica changes it in passing it on.
#[derive(Clone, Debug)]
pub struct Proposal {
    command: Bytes,
    /// The feature level that the command raises the shard to, or 0.
    raises_level_to: u32,
}

impl Proposal {
    pub fn new(kind: Kind) -> Self {
        let raises_level_to = level_raised_by(&kind);
        Self { command: Command { kind: Some(kind) }.encode_to_vec().into(), raises_level_to }
    }

    /// Fails unless this program knows every part of it.
    fn decode(&self) -> io::Result<Command> {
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

// Addresses come from flags, so that they can change without a quorum.
openraft::declare_raft_types!(pub Types: D = Proposal, R = Outcome, Node = EmptyNode);

pub type Raft = openraft::Raft<Types, Machine>;

/// The log is cut back after each snapshot, which comes every so many commands.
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
        snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_commands),
        max_in_snapshot_log_to_keep: snapshot_commands / 4,
        install_snapshot_timeout: 600_000,
        ..Config::default()
    }
}

#[cfg(test)]
pub fn test_host() -> std::sync::Arc<dyn cpfs_net::Host> {
    use cpfs_net::security::{Authority, Identity, RENEWED_LIFETIME};
    let issue = |it: Authority| it.issue(Identity::Server, std::time::SystemTime::now(), RENEWED_LIFETIME);
    cpfs_net::LocalHost::with(Authority::generate("test").and_then(issue).expect("a credential"))
}

#[cfg(test)]
pub fn test_directory(disk: Arc<cpfs_disk::MemoryDisk>) -> SharedDirectory {
    let seat = cpfs_disk::Seat::Meta { shard: 0, replica: 0 };
    Arc::new(Mutex::new(Directory::on(disk, "".as_ref(), seat, String::new()).expect("a directory")))
}

#[cfg(test)]
mod tests {
    use cpfs_disk::MemoryDisk;
    use cpfs_proto::raft_entry::Payload;
    use cpfs_proto::{RaftEntry, RaftLogId};
    use openraft::storage::{RaftLogStorageExt, RaftStateMachine};
    use openraft::testing::log::{StoreBuilder, Suite};
    use openraft::{RaftLogReader, StorageError};

    use super::codec::{Coded, Entry};
    use super::*;
    use crate::replicated::store::Store;

    struct Builder;

    impl StoreBuilder<Types, RaftLog, Machine, ()> for Builder {
        async fn build(&self) -> Result<((), RaftLog, Machine), StorageError<Types>> {
            let disk = Arc::new(MemoryDisk::default());
            let host = test_host();
            let directory = test_directory(disk.clone());
            let store = Arc::new(Store::open(disk, 0).unwrap());
            Ok(((), RaftLog::open(directory, host.clone()).unwrap(), Machine::new(store, host, |_, _| {})))
        }
    }

    #[tokio::test]
    async fn the_log_and_the_store_pass_openrafts_storage_suite() {
        Suite::test_all(Builder).await.unwrap();
    }

    #[tokio::test]
    async fn a_command_with_an_unknown_part_is_logged_whole_and_stops_the_machine() {
        // `mutate`, with a mutation whose change is field 1000.
        let command = Bytes::from_static(&[0x12, 5, 0x22, 3, 0xc2, 0x3e, 0]);
        let id = Some(RaftLogId { term: 1, node: 0, index: 0 });
        let sent = RaftEntry { id, payload: Some(Payload::Command(command)), raises_level_to: 0 };
        let ((), mut log, mut machine) = Builder.build().await.unwrap();
        log.blocking_append([Entry::decode(sent.clone())]).await.unwrap();
        let logged = log.try_get_log_entries(..).await.unwrap().remove(0);
        assert_eq!(logged.encode(), sent);

        let error = machine.apply(futures::stream::iter([Ok((logged, None))])).await.unwrap_err();
        assert!(error.to_string().contains("upgrade CPFS"), "{error}");
        assert_eq!(machine.applied_state().await.unwrap().0, None);
    }
}
