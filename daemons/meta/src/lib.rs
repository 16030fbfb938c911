//! The metadata server: the namespace, the leases and the cluster map.
//!
//! `state` is what Raft replicates and `store` keeps. On the leader, `active` runs a `coordinator`,
//! which holds everything that clients and data servers can tell a new leader again.

mod error;
mod failure;
mod leader;
mod lifecycle;
mod metrics;
mod replicated;
mod services;
mod tasks;

/// Checking a backup of the metadata, and starting again from one.
pub mod backup {
    pub use crate::replicated::backup::{Error, restore, verify};
}

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_disk::{Directory, Disk, Seat};
use cpfs_layout::limits::CLIENT_MESSAGE_BYTES;
use cpfs_net::monitor::Health;
use cpfs_net::{GRPC_MESSAGE_BYTES, Host, Listener};
use cpfs_proto::Command;
use cpfs_proto::admin_server::AdminServer;
use cpfs_proto::metadata_server::MetadataServer;
use cpfs_proto::registry_server::RegistryServer;
use cpfs_proto::replication_server::ReplicationServer;
use cpfs_proto::shards_server::ShardsServer;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService as Guarded;

pub use crate::error::Error;
use crate::leader::active::Active;
use crate::lifecycle::Lifecycle;
use crate::replicated::comparison::Replica;
use crate::replicated::open::open_store;
use crate::replicated::raft::{Peers, RaftLog, RaftSlot, Receiver, ReplicationService};
use crate::replicated::{comparison, raft};
use crate::services::{Services, guard};

const SNAPSHOT_COMMANDS: u64 = 4000;

#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    pub shard: u8,
    /// This server's place in `peers`.
    pub replica: u32,
    /// Every replica's address, in the same order on each.
    pub peers: Vec<String>,
    /// The file of the CA with which to issue credentials. It is read afresh for each.
    pub authority: Option<PathBuf>,
}

pub type Watcher = dyn Fn(&Command) + Send + Sync;

/// What a server runs on. A simulation hands in its own.
pub struct Environment {
    pub host: Arc<dyn Host>,
    /// Used in place of the directory that the options name.
    pub disk: Option<Arc<dyn Disk>>,
    pub snapshot_commands: u64,
    /// Hears of each command as it is applied, which is a simulation's chance to strike.
    pub watcher: Option<Arc<Watcher>>,
}

/// Serves until `shutdown`, or until the disk fails.
pub async fn run(
    host: Arc<dyn Host>,
    options: Options,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let environment = Environment { host, disk: None, snapshot_commands: SNAPSHOT_COMMANDS, watcher: None };
    run_in(environment, options, health, shutdown).await
}

pub async fn run_in(
    environment: Environment,
    options: Options,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let Environment { host, disk, snapshot_commands, watcher } = environment;
    let replica = options.replica;
    let count = options.peers.len();
    if ![1, 3, 5].contains(&count) {
        return Err(Error::PeerCount(count));
    }
    if replica as usize >= count {
        return Err(Error::Replica(replica, count));
    }
    let channels =
        options.peers.iter().map(|address| cpfs_net::channel(&host, address)).collect::<Result<_, _>>()?;
    let (listener, bound) = host.listen(options.listen)?;
    let seat = Seat::Meta { shard: options.shard.into(), replica };
    let disk_uuid = uuid::Uuid::new_v4().to_string();
    let directory = match disk {
        Some(disk) => Directory::on(disk, &options.dir, seat, disk_uuid)?,
        None => Directory::claim(&options.dir, seat, disk_uuid)?,
    };
    let failed = |error| Error::Disk(options.dir.clone(), error);
    // The store first: opening the log syncs the directory that holds both.
    let store = Arc::new(open_store(&directory, options.shard).map_err(failed)?);
    let verdict = comparison::stored_verdict(&*directory.disk).map_err(failed)?;
    let node = raft::node_of(&directory.identity, replica);
    let directory = Arc::new(Mutex::new(directory));
    let log = RaftLog::open(directory.clone(), host.clone()).map_err(failed)?;

    let peers = Arc::new(Peers::new(node, options.peers, channels, host.clone(), directory, store.clone()));
    let replica = Arc::new(Replica::new(store.clone(), log.clone(), host, verdict));
    let active = Arc::new(Active::new(store.clone(), peers.clone(), replica.clone(), options.authority));
    let receiver = Receiver::new(peers.clone(), store);
    let raft = RaftSlot::default();
    metrics::start(&active);
    tracing::info!(%seat, address = %bound, "metadata server started");

    let stop_serving = CancellationToken::new();
    let _stop_if_dropped = stop_serving.clone().drop_guard();
    let replication = ReplicationService { raft: raft.clone(), peers, receiver: receiver.clone(), replica };
    tokio::spawn(serve(listener, replication, active.clone(), stop_serving));
    let lifecycle = Lifecycle {
        dir: options.dir,
        active,
        log,
        receiver,
        raft,
        snapshot_commands,
        watcher,
        health,
        shutdown,
    };
    let result = lifecycle.run().await;
    tracing::debug!("metadata server stopped");
    result
}

async fn serve(
    listener: Listener,
    replication: ReplicationService,
    active: Arc<Active>,
    stop: CancellationToken,
) {
    let root = (active.store.shard == 0).then(|| Services(active.clone()));
    let services = Services(active);
    let connections = listener.map(Ok::<_, Infallible>);
    let server = tonic::transport::Server::builder()
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(8 << 20)
        .add_service(Guarded::new(
            ReplicationServer::new(replication).max_decoding_message_size(GRPC_MESSAGE_BYTES),
            guard::servers,
        ))
        .add_service(Guarded::new(
            MetadataServer::new(services.clone()).max_decoding_message_size(CLIENT_MESSAGE_BYTES),
            guard::clients,
        ))
        .add_service(Guarded::new(
            ShardsServer::new(services).max_decoding_message_size(GRPC_MESSAGE_BYTES),
            guard::servers,
        ))
        .add_optional_service(root.clone().map(|root| RegistryServer::with_interceptor(root, guard::servers)))
        .add_optional_service(root.map(|root| AdminServer::with_interceptor(root, guard::administrators)));
    if let Some(Err(error)) = stop.run_until_cancelled(server.serve_with_incoming(connections)).await {
        tracing::error!(%error, "cannot serve");
    }
}
