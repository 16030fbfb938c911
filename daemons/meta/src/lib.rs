//! The metadata server: the namespace, the leases and the cluster map.
//!
//! `state` is what Raft replicates and `store` keeps. On the leader, `active` runs a `coordinator`,
//! which holds everything that clients and data servers can tell a new leader again.

mod active;
mod coordinator;
mod jobs;
mod metrics;
mod raft;
mod services;
mod state;
mod store;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::{Directory, DirectoryError, LocalDisk, Log, Seat};
use cpfs_net::monitor::Health;
use cpfs_net::socket::{self, ListenError};
use cpfs_net::{BadAddress, GRPC_MESSAGE_BYTES};
use cpfs_proto::admin_server::AdminServer;
use cpfs_proto::metadata_server::MetadataServer;
use cpfs_proto::registry_server::RegistryServer;
use cpfs_proto::replication_server::ReplicationServer;
use openraft::async_runtime::WatchReceiver;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::active::Active;
use crate::raft::{Machine, Peers, Raft, RaftLog, ReplicationService};
use crate::services::Services;
use crate::store::Store;

const PAUSE: Duration = Duration::from_millis(50);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);
/// Snapshots come by the count of commands, and sooner if those change more than this.
const UNFLUSHED_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// This server's place in `peers`.
    pub replica: u32,
    /// Every replica's address, in the same order on each.
    pub peers: Vec<String>,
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
    #[error(
        "this replica's directory is empty, but its peers have a history; start it with the directory it had"
    )]
    Wiped,
    #[error("this shard was created with {0} replicas; name that many peers")]
    OtherCount(usize),
    #[error("the peer at {0} is replica {1} of {2}; give every replica the same peers in the same order")]
    OtherPeer(String, u32, u32),
    #[error("the disk at {0:?} has failed: {1}; repair it, or restore the directory, and start again")]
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
pub async fn run(options: Options, health: Health, shutdown: CancellationToken) -> Result<(), Error> {
    let (replica, count) = (options.replica, options.peers.len());
    if ![1, 3, 5].contains(&count) {
        return Err(Error::PeerCount(count));
    }
    if replica as usize >= count {
        return Err(Error::Replica(replica, count));
    }
    let peers = Arc::new(Peers::new(replica as usize, options.peers)?);
    let (listener, bound) = socket::listen(options.listen)?;
    let seat = Seat::Meta { shard: 0, replica };
    let mut directory = Directory::claim(&options.dir, seat, uuid::Uuid::new_v4().to_string())?;
    let failed = |error| Error::Disk(options.dir.clone(), error);
    let (log, store) = open(options.dir.clone(), !directory.identity.cluster.is_empty()).map_err(failed)?;

    let active = Arc::new(Active::new(store.clone(), peers.clone()));
    let observer = active.clone();
    let machine = Machine::new(store.clone(), move |command, outcome| observer.applied(command, outcome));
    let raft = Raft::new(replica.into(), Arc::new(raft::config()), peers.clone(), log, machine)
        .await
        .map_err(Error::raft)?;
    metrics::ACTIVE.with_label_values::<&str>(&[]).set(0);
    tracing::info!(%seat, address = %bound, "metadata server started");

    let stop_serving = CancellationToken::new();
    let _stop_if_dropped = stop_serving.clone().drop_guard();
    tokio::spawn(serve(listener, raft.clone(), active.clone(), stop_serving));
    let work = async {
        raft::join::join(&raft, &peers, &mut directory).await?;
        lead_when_elected(&raft, &active).await.map_err(failed)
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

fn open(dir: PathBuf, has_joined: bool) -> io::Result<(RaftLog, Arc<Store>)> {
    let (path, disk) = (dir.join(store::FILE), Arc::new(LocalDisk::new(dir)?));
    if has_joined
        && !(Log::exists(&*disk, raft::LOG_FOLDER)? && path.metadata().is_ok_and(|file| file.len() > 0))
    {
        return Err(io::Error::other(format!("its log or its {} is missing", store::FILE)));
    }
    // The store first: opening the log syncs the directory that holds both.
    let store = Arc::new(Store::open(&path)?);
    Ok((RaftLog::open(disk)?, store))
}

async fn serve(listener: TcpListener, raft: Raft, active: Arc<Active>, stop: CancellationToken) {
    let replication = ReplicationService::new(raft, active.peers.clone(), active.store.clone());
    let services = Services(active);
    let connections = futures::stream::unfold(listener, |listener| async {
        Some((Ok::<_, Infallible>(socket::accept(&listener).await), listener))
    });
    let server = tonic::transport::Server::builder()
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(8 << 20)
        .add_service(ReplicationServer::new(replication).max_decoding_message_size(GRPC_MESSAGE_BYTES))
        .add_service(MetadataServer::new(services.clone()).max_decoding_message_size(GRPC_MESSAGE_BYTES))
        .add_service(RegistryServer::new(services.clone()))
        .add_service(AdminServer::new(services));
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
        health.set_ready(raft.current_leader().await.is_some());
        let mut state = raft.metrics().borrow_watched().running_state.clone();
        if store.rows.read().unflushed_bytes() > UNFLUSHED_BYTES {
            state = state.and(raft.trigger().snapshot().await);
        }
        if let Err(fatal) = state {
            return Error::raft(fatal);
        }
        tokio::time::sleep(2 * PAUSE).await;
    }
}

/// Spares the standbys an election timeout.
async fn hand_over(raft: &Raft, peers: &Peers) {
    let Some(successor) = peers.others().find(|replica| peers.follows(*replica)).filter(|_| raft.is_leader())
    else {
        return;
    };
    let handed_over = raft.trigger().transfer_leader(successor as u64).await.is_ok()
        && raft.wait(Some(HANDOVER_TIMEOUT)).current_leader(successor as u64, "handing over").await.is_ok();
    tracing::info!(successor, handed_over, "stepping down");
}
