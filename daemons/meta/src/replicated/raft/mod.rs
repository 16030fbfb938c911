//! Replication of the state with openraft.
//!
//! A *node* is one disk of one replica, as Raft knows it. A *voter* is a node that counts towards a majority,
//! and a *learner* is one that only follows the log. A *snapshot* is the store as its last flush left it.
//!
//! A command goes this way:
//!
//! 1. The leader encodes it as a [`Proposal`], and hands that to openraft.
//! 2. `log` takes the entry, and `log_writer` makes it durable.
//! 3. Meanwhile `network` sends it down each follower's stream of `appends`. The follower's `service` puts it
//!    in the log there.
//! 4. Once a majority has it, `machine` applies it to the rows on each replica.
//!
//! [`join`] founds a shard, and [`enlist`] gets a new node its vote. [`readiness`] says which nodes could take over.

mod appends;
mod caution;
pub(super) mod codec;
pub(super) mod destination;
pub mod enlist;
mod followers;
pub mod join;
mod log;
pub(super) mod log_end;
mod log_writer;
mod machine;
mod network;
mod node;
mod outgrown;
mod peers;
pub mod readiness;
mod receiver;
mod types;

#[cfg(test)]
use std::sync::Arc;

pub use self::log::RaftLog;
pub use self::machine::Machine;
pub use self::node::{node_of, replica_of};
pub use self::outgrown::Outgrown;
pub use self::peers::{CLUSTER_HEADER, Peers};
pub use self::receiver::{CHUNK_TIMEOUT, Received, Receiver};
pub use self::types::{Proposal, Types, config};
#[cfg(test)]
use super::directory::SharedDirectory;

/// A handle on the running Raft of this replica.
pub type Raft = openraft::Raft<Types, Machine>;

#[cfg(test)]
pub fn test_host() -> Arc<dyn cpfs_net::transport::Host> {
    use cpfs_net::pki::{Authority, Identity, RENEWED_LIFETIME};
    let authority = Authority::generate("test").expect("an authority");
    let credential = authority.issue(Identity::Server, std::time::SystemTime::now(), RENEWED_LIFETIME);
    cpfs_net::transport::LocalHost::with(credential.expect("a credential"))
}

#[cfg(test)]
pub fn test_directory(disk: Arc<cpfs_disk::MemoryDisk>) -> SharedDirectory {
    let slot = cpfs_disk::Slot::Meta { shard: 0, replica: 0 };
    let directory = cpfs_disk::Directory::on(disk, "".as_ref(), slot, String::new()).expect("a directory");
    SharedDirectory::new(directory).expect("a sound disk")
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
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
            let log = RaftLog::open(directory.clone(), host.clone()).unwrap();
            Ok(((), log, Machine::new(store, directory, host, |_, _| {})))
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
