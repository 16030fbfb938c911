//! Replication of the state with openraft.

mod appends;
mod codec;
pub mod enlist;
pub mod join;
mod log;
mod machine;
mod peers;
mod service;

use std::fmt;

use cpfs_proto::{Command, Outcome};
use openraft::{Config, EmptyNode, SnapshotPolicy};

pub use self::log::{FOLDER as LOG_FOLDER, RaftLog};
pub use self::machine::Machine;
pub use self::peers::{Peers, node_of, replica_of};
pub use self::service::ReplicationService;

#[derive(Clone, Debug)]
pub struct Proposal(pub Command);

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
fn test_host() -> std::sync::Arc<dyn cpfs_net::Host> {
    use cpfs_net::security::{Authority, Identity, RENEWED_LIFETIME};
    let issue = |it: Authority| it.issue(Identity::Server, std::time::SystemTime::now(), RENEWED_LIFETIME);
    cpfs_net::LocalHost::with(Authority::generate("test").and_then(issue).expect("a credential"))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use cpfs_disk::MemoryDisk;
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};

    use super::*;
    use crate::store::Store;

    struct Builder;

    impl StoreBuilder<Types, RaftLog, Machine, ()> for Builder {
        async fn build(&self) -> Result<((), RaftLog, Machine), StorageError<Types>> {
            let (disk, host) = (Arc::new(MemoryDisk::default()), test_host());
            let store = Arc::new(Store::open(disk.clone(), 0).unwrap());
            Ok(((), RaftLog::open(disk, host.clone()).unwrap(), Machine::new(store, host, |_, _| {})))
        }
    }

    #[tokio::test]
    async fn the_log_and_the_store_pass_openrafts_storage_suite() {
        Suite::test_all(Builder).await.unwrap();
    }
}
