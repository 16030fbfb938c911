//! The metadata server: the namespace, the leases and the cluster map.
//!
//! `state` is what Raft replicates and `store` keeps. On the leader, `active` runs a `coordinator`,
//! which holds everything that clients and data servers can tell a new leader again.

mod active;
pub mod backup;
mod comparison;
mod coordinator;
mod duty;
mod jobs;
mod lifecycle;
mod maintenance;
mod metrics;
mod moving;
mod placement;
mod raft;
mod services;
mod shards;
mod state;
mod store;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_disk::{Directory, DirectoryError, Disk, Log, Seat};
use cpfs_layout::limits::CLIENT_MESSAGE_BYTES;
use cpfs_net::monitor::Health;
use cpfs_net::socket::ListenError;
use cpfs_net::{BadAddress, GRPC_MESSAGE_BYTES, Host, Listener};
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

use crate::active::Active;
use crate::comparison::Replica;
use crate::lifecycle::Lifecycle;
use crate::raft::{Peers, RaftLog, RaftSlot, Receiver, ReplicationService};
use crate::services::{Services, guard};
use crate::store::Store;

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

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} peers are named; a shard has 1, 3 or 5 replicas, this one among them")]
    PeerCount(usize),
    #[error("there is no replica {0} among {1} peers; replicas count from 0")]
    Replica(u32, usize),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error("this shard has {0} replicas, and cannot shrink; name at least that many peers")]
    OtherCount(usize),
    #[error("the peer at {0} is replica {1} of {2}; give every replica the same peers in the same order")]
    OtherPeer(String, u32, u32),
    #[error(
        "the disk at {0:?} has failed: {1}; repair it and start again, or give this replica an empty directory if its peers are running"
    )]
    Disk(PathBuf, io::Error),
    #[error("replication has stopped: {0}; check this server's disk, and start it again")]
    Raft(String),
}

impl Error {
    fn raft(cause: impl ToString) -> Self {
        Self::Raft(cause.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
    }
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

fn open_store(Directory { disk, identity, .. }: &Directory, shard: u8) -> io::Result<Store> {
    if identity.cluster.is_empty() {
        // Whatever is there was left by a first start that did not finish.
        disk.remove(store::FILE)?;
    } else if !Log::exists(&**disk, raft::LOG_FOLDER)?
        || disk.open(store::FILE)?.map_or(Ok(0), |file| file.length())? == 0
    {
        return Err(io::Error::other(format!("its log or its {} is missing", store::FILE)));
    }
    Store::open(disk.clone(), shard)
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
