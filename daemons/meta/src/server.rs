//! Running a metadata server: opening its directory, joining its layers together, and beginning again after trouble.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::{Directory, Slot};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::transport::{Host, channel};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::entrance::Entrance;
use crate::error::Error;
use crate::leader::{self, Active};
use crate::lifecycle::Lifecycle;
use crate::options::{Environment, Options, Watcher};
use crate::replicated::comparison::Replica;
use crate::replicated::directory::SharedDirectory;
use crate::replicated::disk_watch::DiskWatch;
use crate::replicated::open::{Files, open};
use crate::replicated::raft::{self, Outgrown, Peers, Receiver};
use crate::replicated::service::{ReplicationService, RunningRaft};
use crate::replicated::trouble::Trouble;
use crate::replicated::{self, rebuild};
use crate::services::{Services, overview};
use crate::tasks::{self, Tasks};
use crate::tenancy::Tenancy;

const SNAPSHOT_COMMANDS: u64 = 4000;
const ROOM_INTERVAL: Duration = Duration::from_secs(1);
/// Trouble that is met while running may pass. So if nobody vouches within this long, the files are opened again.
const VOUCHING_TIMEOUT: Duration = Duration::from_secs(4);
/// A replica that has run out of room tries again once it has this much.
const RESTART_BYTES: u64 = 1 << 20;

/// The parts of a metadata server that outlast each opening of its files.
struct Server {
    host: Arc<dyn Host>,
    options: Options,
    /// There is one for each peer.
    channels: Vec<Channel>,
    directory: SharedDirectory,
    entrance: Entrance,
    outgrown: Arc<Outgrown>,
    snapshot_commands: u64,
    watcher: Option<Arc<Watcher>>,
    health: Health,
    shutdown: CancellationToken,
}

/// Why a replica does not have its files open.
enum Closed {
    Shutdown,
    /// They could not be opened.
    AtStart(Trouble),
    WhileRunning(Trouble),
    /// It is so far behind that it needs a snapshot, and its disk cannot hold that beside its own rows.
    NoRoomForSnapshot,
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
    let directory =
        SharedDirectory::new(directory).map_err(|error| Error::Disk(options.dir.clone(), error))?;
    start_metrics();
    tracing::info!(seat = %slot, address = %bound, "metadata server started");

    let entrance = Entrance::default();
    let server = Server {
        host,
        options,
        channels,
        directory,
        entrance,
        outgrown: Arc::default(),
        snapshot_commands,
        watcher,
        health,
        shutdown,
    };
    let result = tokio::select! {
        result = server.run() => result,
        () = server.entrance.admit_from(listener) => Ok(()),
    };
    tracing::debug!("metadata server stopped");
    result
}

impl Server {
    async fn run(&self) -> Result<(), Error> {
        loop {
            let tenancy = Arc::new(Tenancy::new(self.host.clone()));
            let closed = self.open_and_serve(tenancy.clone()).await?;
            self.entrance.close();
            let recover = async {
                tenancy.end().await.map_err(|error| self.failed(error))?;
                self.recover_from(closed).await
            };
            match self.shutdown.run_until_cancelled(recover).await {
                Some(recovered) => recovered?,
                None => return Ok(()),
            }
        }
    }

    async fn open_and_serve(&self, host: Arc<dyn Host>) -> Result<Closed, Error> {
        let Options { dir, shard, replica, peers: addresses, authority, .. } = self.options.clone();
        let opening = {
            let directory = self.directory.clone();
            let log_host = host.clone();
            // The cache has a page for each command between flushes, so a simulation's is small enough to miss.
            let cache_pages = self.snapshot_commands as usize;
            host.blocking(move || open(&directory, shard, cache_pages, log_host))
        };
        let Files { store, log, verdict } = match self.shutdown.run_until_cancelled(opening).await {
            Some(Ok(files)) => files,
            Some(Err(error)) => return Ok(Closed::AtStart(error.into())),
            None => return Ok(Closed::Shutdown),
        };
        replicated::metrics::set_damaged(false);
        let directory = self.directory.clone();
        let node = raft::node_of(&directory.identity(), replica);
        let disk_watch = Arc::new(DiskWatch::new(store.clone(), log.clone(), directory.clone()));
        let channels = self.channels.clone();
        let peers = Arc::new(Peers::new(node, addresses, channels, host.clone(), directory, store.clone()));
        let replica = Arc::new(Replica::new(store.clone(), log.clone(), host, verdict));
        let active =
            Active::new(store.clone(), peers.clone(), replica.clone(), disk_watch.clone(), Box::new(Tasks));
        let active = Arc::new(active);
        let receiver = Receiver::new(peers.clone(), store.clone());
        let raft = RunningRaft::default();
        overview::register(&active);

        let stop_serving = CancellationToken::new();
        let _stop_if_dropped = stop_serving.clone().drop_guard();
        let replication = ReplicationService {
            raft: raft.clone(),
            peers,
            receiver: receiver.clone(),
            replica,
            store: store.clone(),
            log: log.clone(),
            disk_watch: disk_watch.clone(),
        };
        let listener = self.entrance.open();
        tokio::spawn(Services::new(active.clone(), authority).serve(listener, replication, stop_serving));
        let lifecycle = Lifecycle {
            dir,
            active,
            log,
            receiver,
            raft,
            outgrown: self.outgrown.clone(),
            snapshot_commands: self.snapshot_commands,
            watcher: self.watcher.clone(),
            health: self.health.clone(),
            shutdown: self.shutdown.clone(),
        };
        let trouble = match (lifecycle.run().await, disk_watch.require_no_trouble()) {
            (Ok(()), _) => return Ok(Closed::Shutdown),
            (Err(_), Err(trouble)) => trouble,
            (Err(Error::Disk(_, error)), Ok(())) => error.into(),
            (Err(error), Ok(())) => return Err(error),
        };
        // Whenever this store is dropped, it must not write to a file that the next one has open.
        Ok(match store.alarm().raise(trouble) {
            Trouble::Full(_) if store.has_failed_to_hold_both() => Closed::NoRoomForSnapshot,
            trouble => Closed::WhileRunning(trouble),
        })
    }

    /// Returns once the files are worth opening again.
    async fn recover_from(&self, closed: Closed) -> Result<(), Error> {
        use Closed::{AtStart, WhileRunning};
        let is_alone = self.channels.len() == 1;
        let recovered = match closed {
            Closed::Shutdown => Ok(()),
            Closed::NoRoomForSnapshot => {
                self.rebuild("its disk has no room for a snapshot beside its store", VOUCHING_TIMEOUT).await
            }
            AtStart(Trouble::Damaged(reason)) if is_alone => {
                return Err(Error::Damaged(self.options.dir.clone(), reason));
            }
            // The damage may be to a page that is no longer in use. The check at the start tells.
            WhileRunning(Trouble::Damaged(reason)) if is_alone => {
                tracing::error!(reason, "this replica is damaged; checking all its files");
                Ok(())
            }
            WhileRunning(Trouble::Damaged(reason)) => self.rebuild(&reason, VOUCHING_TIMEOUT).await,
            // The store gives back its free pages when it is opened.
            WhileRunning(Trouble::Full(reason)) => {
                tracing::warn!(reason, "this replica is out of room; opening its files again");
                sleep(ROOM_INTERVAL).await;
                Ok(())
            }
            AtStart(trouble) | WhileRunning(trouble) => match trouble {
                Trouble::Damaged(reason) => self.rebuild(&reason, Duration::MAX).await,
                Trouble::Outdated(reason) => {
                    self.mark_outdated().await;
                    self.rebuild(&reason, Duration::MAX).await
                }
                Trouble::Full(reason) => self.await_room(&reason).await,
                Trouble::Failed(reason) => Err(io::Error::other(reason)),
            },
        };
        match recovered {
            Err(error) if cpfs_disk::is_full(&error) => self.await_room(&error.to_string()).await,
            recovered => recovered,
        }
        .map_err(|error| self.failed(error))
    }

    async fn mark_outdated(&self) {
        let disk = self.directory.disk().clone();
        if self.directory.is_guarded()
            && let Err(error) = self.host.blocking(move || rebuild::mark_outdated(&*disk)).await
        {
            tracing::error!(%error, "cannot record that this replica is outdated; do not restart it");
        }
    }

    /// Erases the files once a peer vouches for the shard. It leaves them if none has within `patience`.
    async fn rebuild(&self, reason: &str, patience: Duration) -> io::Result<()> {
        tracing::error!(reason, "this replica serves nothing until it is rebuilt from its peers");
        replicated::metrics::set_damaged(true);
        let mut others = self.channels.clone();
        others.remove(self.options.replica as usize);
        let cluster = self.directory.identity().cluster;
        if timeout(patience, rebuild::await_sound_majority(&others, &cluster)).await.is_err() {
            tracing::warn!("no majority is up without this replica, which checks its files again");
            return Ok(());
        }

        tracing::warn!("a majority is sound without this replica, which starts again as a new node");
        let directory = self.directory.clone();
        let disk_uuid = uuid::Uuid::new_v4().to_string();
        self.host.blocking(move || rebuild::erase(&directory, disk_uuid)).await
    }

    async fn await_room(&self, reason: &str) -> io::Result<()> {
        tracing::error!(
            "cpfs: the disk at {:?} is full, and its reserve is spent ({reason}); this replica waits until you \
             enlarge the disk, or remove other programs' files from it",
            self.options.dir
        );
        loop {
            replicated::metrics::record_disk(&self.directory.space().figures(), true);
            sleep(ROOM_INTERVAL).await;
            let directory = self.directory.clone();
            self.host.blocking(move || directory.space().measure()).await?;
            let figures = self.directory.space().figures();
            if figures.spare_bytes() >= RESTART_BYTES && !figures.is_exhausted() {
                return Ok(());
            }
        }
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::Disk(self.options.dir.clone(), error)
    }
}

fn start_metrics() {
    leader::metrics::ACTIVE.with_label_values::<&str>(&[]).set(0);
    // An alert on a rise needs to have seen the zero.
    tasks::DISAGREEMENTS.with_label_values::<&str>(&[]).inc_by(0);
    replicated::metrics::start();
}
