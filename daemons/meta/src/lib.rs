//! The metadata server: the namespace, the leases and the cluster map.
//!
//! `state` is what Raft replicates and `store` keeps. On the leader, `active` runs a `coordinator`,
//! which holds everything that clients and data servers can tell a new leader again.

mod active;
pub mod backup;
mod coordinator;
mod duty;
mod jobs;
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
use std::time::Duration;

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
use futures::{FutureExt, StreamExt};
use openraft::async_runtime::WatchReceiver;
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService as Guarded;

use crate::active::Active;
use crate::raft::{Machine, Peers, Raft, RaftLog, ReplicationService};
use crate::services::{Services, guard};
use crate::store::Store;

const PAUSE: Duration = Duration::from_millis(50);
const WATCH_INTERVAL: Duration = Duration::from_millis(300);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);
/// Snapshots come by the count of commands, and sooner if those change more than this.
const UNFLUSHED_BYTES: u64 = 8 << 20;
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
    let (replica, count) = (options.replica, options.peers.len());
    if ![1, 3, 5].contains(&count) {
        return Err(Error::PeerCount(count));
    }
    if replica as usize >= count {
        return Err(Error::Replica(replica, count));
    }
    let channels =
        options.peers.iter().map(|address| cpfs_net::channel(&host, address)).collect::<Result<_, _>>()?;
    let (listener, bound) = host.listen(options.listen)?;
    let (seat, disk_uuid) =
        (Seat::Meta { shard: options.shard.into(), replica }, uuid::Uuid::new_v4().to_string());
    let mut directory = match disk {
        Some(disk) => Directory::on(disk, &options.dir, seat, disk_uuid)?,
        None => Directory::claim(&options.dir, seat, disk_uuid)?,
    };
    let failed = |error| Error::Disk(options.dir.clone(), error);
    // The store first: opening the log syncs the directory that holds both.
    let store = Arc::new(open_store(&directory, options.shard).map_err(failed)?);
    let log = RaftLog::open(directory.disk.clone(), host.clone()).map_err(failed)?;

    let peers = Arc::new(Peers::new(
        raft::node_of(&directory.identity, replica),
        options.peers,
        channels,
        host.clone(),
    ));
    let active = Arc::new(Active::new(store.clone(), peers.clone(), options.authority));
    let observer = active.clone();
    let machine = Machine::new(store.clone(), host, move |command, outcome| {
        watcher.iter().for_each(|watch| watch(command));
        observer.applied(command, outcome);
    });
    let config = Arc::new(raft::config(snapshot_commands));
    let raft = Raft::new(peers.node, config, peers.clone(), log, machine).await.map_err(Error::raft)?;
    metrics::start(&active);
    tracing::info!(%seat, address = %bound, "metadata server started");

    let stop_serving = CancellationToken::new();
    let _stop_if_dropped = stop_serving.clone().drop_guard();
    tokio::spawn(serve(listener, raft.clone(), active.clone(), stop_serving));
    let work = async {
        raft::join::join(&raft, &peers, &mut directory).await?;
        let enlist = raft::enlist::seek(&raft, &peers).map(Ok);
        futures::future::try_join(lead_when_elected(&raft, &active), enlist).await.map_err(failed)
    };
    let result = tokio::select! {
        () = shutdown.cancelled() => Ok(()),
        Err(error) = work => Err(error),
        error = watch(&raft, &store, &health) => Err(error),
    };
    health.set_ready(false);
    hand_over(&raft, &peers).await;
    raft.shutdown().await.map_err(Error::raft)?;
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

async fn serve(listener: Listener, raft: Raft, active: Arc<Active>, stop: CancellationToken) {
    let replication = ReplicationService::new(raft, active.peers.clone(), active.store.clone());
    let (root, services) = ((active.store.shard == 0).then(|| Services(active.clone())), Services(active));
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

async fn lead_when_elected(raft: &Raft, active: &Arc<Active>) -> io::Result<()> {
    let mut metrics = raft.server_metrics();
    loop {
        let (leads, vote) = {
            let now = metrics.borrow_watched();
            (now.state.is_leader(), now.vote)
        };
        let lead = async {
            active.lead(raft).await?;
            tokio::time::sleep(PAUSE).await;
            io::Result::Ok(())
        };
        let changed = async {
            while metrics.changed().await.is_ok() {
                let now = metrics.borrow_watched();
                if (now.state.is_leader(), now.vote) != (leads, vote) {
                    return;
                }
            }
            // Raft has stopped, and `watch` is about to say why.
            std::future::pending().await
        };
        tokio::select! {
            led = lead, if leads => led?,
            () = changed => {}
        }
    }
}

/// Keeps the health and the snapshots up to date. Returns only if Raft stops.
async fn watch(raft: &Raft, store: &Store, health: &Health) -> Error {
    loop {
        let is_led = raft.current_leader().await.is_some();
        health.set_ready(is_led);
        let mut state = raft.metrics().borrow_watched().running_state.clone();
        if store.rows.read().unflushed_bytes() > UNFLUSHED_BYTES {
            state = state.and(raft.trigger().snapshot().await);
        }
        if let Some(failure) = store.failure.get() {
            return Error::raft(failure);
        }
        if let Err(fatal) = state {
            return Error::raft(fatal);
        }
        tokio::time::sleep(if is_led { WATCH_INTERVAL } else { 2 * PAUSE }).await;
    }
}

/// Spares the standbys an election timeout.
async fn hand_over(raft: &Raft, peers: &Peers) {
    let matched = raft.metrics().borrow_watched().replication.clone().unwrap_or_default();
    let Some(successor) =
        raft::enlist::standbys(raft, peers).into_iter().max_by_key(|node| matched.get(node).copied())
    else {
        return;
    };
    let handed_over = raft.trigger().transfer_leader(successor).await.is_ok()
        && raft.wait(Some(HANDOVER_TIMEOUT)).current_leader(successor, "handing over").await.is_ok();
    tracing::info!(successor = raft::replica_of(successor), handed_over, "stepping down");
}
