//! Starting a metadata server: opening its directory, and joining its layers together.

use std::sync::Arc;

use cpfs_disk::{Directory, Slot};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::transport::{Host, channel};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::leader::{self, Active};
use crate::lifecycle::Lifecycle;
use crate::options::{Environment, Options};
use crate::replicated;
use crate::replicated::comparison::{self, Replica};
use crate::replicated::open::open_store;
use crate::replicated::raft::{self, Peers, RaftLog, Receiver};
use crate::replicated::service::{ReplicationService, RunningRaft};
use crate::services::{Services, overview};
use crate::tasks::{self, Tasks};

const SNAPSHOT_COMMANDS: u64 = 4000;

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

/// Does what [`run`] does, in the given environment.
pub async fn run_in(
    environment: Environment,
    options: Options,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let Environment { host, disk, snapshot_commands, watcher } = environment;
    let count = options.peers.len();
    if ![1, 3, 5].contains(&count) {
        return Err(Error::PeerCount(count));
    }
    if options.replica as usize >= count {
        return Err(Error::Replica(options.replica, count));
    }
    let channels = options.peers.iter().map(|address| channel(&host, address)).collect::<Result<_, _>>()?;
    let (listener, bound) = host.listen(options.listen)?;

    let slot = Slot::Meta { shard: options.shard.into(), replica: options.replica };
    let disk_uuid = uuid::Uuid::new_v4().to_string();
    let directory = match disk {
        Some(disk) => Directory::on(disk, &options.dir, slot, disk_uuid)?,
        None => Directory::claim(&options.dir, slot, disk_uuid)?,
    };
    let failed = |error| Error::Disk(options.dir.clone(), error);
    // The store is opened first: opening the log syncs the directory that holds both.
    let store = Arc::new(open_store(&directory, options.shard).map_err(failed)?);
    let verdict = comparison::stored_verdict(&*directory.disk).map_err(failed)?;
    let node = raft::node_of(&directory.identity, options.replica);
    let directory = Arc::new(Mutex::new(directory));
    let log = RaftLog::open(directory.clone(), host.clone()).map_err(failed)?;

    let peers = Arc::new(Peers::new(node, options.peers, channels, host.clone(), directory, store.clone()));
    let replica = Arc::new(Replica::new(store.clone(), log.clone(), host, verdict));
    let active = Arc::new(Active::new(store.clone(), peers.clone(), replica.clone(), Box::new(Tasks)));
    let receiver = Receiver::new(peers.clone(), store);
    let raft = RunningRaft::default();
    start_metrics(&active);
    tracing::info!(seat = %slot, address = %bound, "metadata server started");

    let stop_serving = CancellationToken::new();
    let _stop_if_dropped = stop_serving.clone().drop_guard();
    let replication = ReplicationService { raft: raft.clone(), peers, receiver: receiver.clone(), replica };
    let services = Services::new(active.clone(), options.authority);
    tokio::spawn(services.serve(listener, replication, stop_serving));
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

fn start_metrics(active: &Arc<Active>) {
    leader::metrics::ACTIVE.with_label_values::<&str>(&[]).set(0);
    // An alert on a rise needs to have seen the zero.
    tasks::DISAGREEMENTS.with_label_values::<&str>(&[]).inc_by(0);
    replicated::metrics::start();
    overview::register(active);
}
