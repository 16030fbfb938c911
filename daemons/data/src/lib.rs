//! The data server: one of the five in a group.
//!
//! `server` holds the protocol, as a synchronous state machine over a `Disk`. `driver` connects it
//! to its callers, `errands` to its siblings, and `heartbeat` to the metadata service.

mod access;
mod allowance;
mod callers;
mod driver;
mod errands;
mod file;
mod heartbeat;
mod journal;
mod ledger;
mod metrics;
mod parity;
mod probes;
mod rebuilder;
mod refusal;
pub mod server;
mod shared;
mod sidecar;
mod store;
mod sum;
#[cfg(test)]
mod tests;
mod tombstones;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_disk::{Directory, DirectoryError, Disk, Log, Seat};
use cpfs_layout::{GroupId, Role};
use cpfs_net::monitor::Health;
use cpfs_net::socket::ListenError;
use cpfs_net::{BadAddress, Host, MetaEndpoints};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::driver::{Driver, Liaison};
use crate::heartbeat::Heartbeat;
use crate::server::{Server, Settings};

#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// Where others reach this server, if not at the address that its heartbeats come from.
    pub advertise: Option<String>,
    pub meta: Vec<String>,
    pub group: u32,
    pub role: u32,
    /// Use no more of the disk than this.
    pub capacity_bytes: Option<u64>,
}

/// What a server runs on. A simulation hands in its own.
pub struct Environment {
    pub host: Arc<dyn Host>,
    /// Used in place of the directory that the options name.
    pub disk: Option<Arc<dyn Disk>>,
    /// A checkpoint begins when the journal has grown by this much.
    pub journal_segment_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no role {0}; a group's roles are 0 to 4")]
    Role(u32),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error("the metadata service refuses {0:?}: {1}")]
    Refused(PathBuf, String),
    #[error(
        "the disk at {0:?} has failed: {1}; repair it and start again, or give the server an empty directory to be rebuilt"
    )]
    Disk(PathBuf, io::Error),
    /// The disk is sound, and holds something that this program cannot use.
    #[error("cannot use {0:?}: {1}")]
    Unsupported(PathBuf, io::Error),
}

/// Serves until `shutdown`, or until the disk fails.
pub async fn run(
    host: Arc<dyn Host>,
    options: Options,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let journal_segment_bytes = journal::SEGMENT_BYTES;
    run_in(Environment { host, disk: None, journal_segment_bytes }, options, health, shutdown).await
}

pub async fn run_in(
    environment: Environment,
    options: Options,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let Environment { host, disk, journal_segment_bytes } = environment;
    let role = Role::new(options.role).ok_or(Error::Role(options.role))?;
    let meta = MetaEndpoints::new(&host, &options.meta)?.impatient();
    options.advertise.as_deref().map(|address| cpfs_net::channel(&host, address)).transpose()?;
    let (listener, bound) = host.listen(options.listen)?;
    let seat = Seat::Data { group: options.group, role: options.role };
    let disk_uuid = uuid::Uuid::new_v4().to_string();
    let directory = match disk {
        Some(disk) => Directory::on(disk, &options.dir, seat, disk_uuid)?,
        None => Directory::claim(&options.dir, seat, disk_uuid)?,
    };

    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::Unsupported => Error::Unsupported(options.dir.clone(), error),
        _ => Error::Disk(options.dir.clone(), error),
    };
    let disk = directory.disk.clone();
    if !directory.identity.cluster.is_empty() && !Log::exists(&*disk, journal::FOLDER).map_err(failed)? {
        return Err(failed(io::Error::other("its journal is missing")));
    }
    let boot = rand::random();
    let capacity_bytes = options.capacity_bytes;
    let server = Server::open(disk.clone(), Settings { role, boot, capacity_bytes, journal_segment_bytes })
        .map_err(failed)?;
    let (reporter, condition) = watch::channel(server.condition().map_err(failed)?);
    let (standing, follower) = watch::channel(None);
    let nudge = Arc::new(Notify::new());
    metrics::start();
    tracing::info!(%seat, address = %bound, "data server started");

    // Disk calls block, so they get a thread of their own and cannot delay a heartbeat.
    let stop = shutdown.child_token();
    let _stop_if_dropped = stop.clone().drop_guard();
    let liaison = Liaison { standing: follower, condition: reporter, nudge: nudge.clone() };
    let driver = Driver::new(server, host.clone(), disk, (GroupId(options.group), role), liaison);
    let driver_stop = stop.clone();
    let driver = host.run_apart(Box::pin(async move {
        let _stop_heartbeats = driver_stop.clone().drop_guard();
        driver.run(listener, driver_stop).await
    }));
    let mut heartbeat = Heartbeat {
        options: &options,
        role,
        boot,
        bound,
        host,
        meta,
        directory,
        health,
        condition,
        standing,
        nudge,
    };
    let refusal = stop.run_until_cancelled(heartbeat.run()).await;
    stop.cancel();
    let stopped = driver.await;
    heartbeat.say_farewell().await;
    stopped.map_err(failed)?;
    tracing::info!("data server stopped");
    refusal.map_or(Ok(()), Err)
}
