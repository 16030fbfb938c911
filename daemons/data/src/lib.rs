//! The data server: one of the five in a group.
//!
//! `server` holds the protocol, as a synchronous state machine over a `Disk`. `driver` connects it
//! to sockets and threads, and `heartbeat` to the metadata service.

mod boot;
mod driver;
mod file;
mod heartbeat;
mod journal;
mod metrics;
mod parity;
mod refusal;
mod server;
mod sidecar;
mod store;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_disk::{Directory, DirectoryError, LocalDisk, Log, Seat};
use cpfs_layout::{GroupId, Role};
use cpfs_net::monitor::Health;
use cpfs_net::socket::{self, ListenError};
use cpfs_net::{BadAddress, MetaEndpoints};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::driver::Driver;
use crate::heartbeat::Heartbeat;
use crate::server::Server;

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
    #[error("the disk at {0:?} has failed: {1}; repair it, or restore the directory, and start again")]
    Disk(PathBuf, io::Error),
}

/// Serves until `shutdown`, or until the disk fails.
pub async fn run(options: Options, health: Health, shutdown: CancellationToken) -> Result<(), Error> {
    let role = Role::new(options.role).ok_or(Error::Role(options.role))?;
    let meta = MetaEndpoints::new(&options.meta)?;
    options.advertise.as_deref().map(cpfs_net::channel).transpose()?;
    let (listener, bound) = socket::listen(options.listen)?;
    let seat = Seat::Data { group: options.group, role: options.role };
    let directory = Directory::claim(&options.dir, seat, uuid::Uuid::new_v4().to_string())?;

    let failed = |error| Error::Disk(options.dir.clone(), error);
    let disk = Arc::new(LocalDisk::new(options.dir.clone()).map_err(failed)?);
    if !directory.identity.cluster.is_empty() && !Log::exists(&*disk, journal::FOLDER).map_err(failed)? {
        return Err(failed(io::Error::other("its journal is missing")));
    }
    let server =
        Server::open(disk.clone(), role, boot::number(&*disk).map_err(failed)?, options.capacity_bytes)
            .map_err(failed)?;
    let (space_sender, space) = watch::channel(server.space().map_err(failed)?);
    let (standing_sender, standing) = watch::channel(None);
    tracing::info!(%seat, address = %bound, "data server started");

    // Disk calls block, so they get a thread of their own and cannot delay a heartbeat.
    let stop = shutdown.child_token();
    let _stop_if_dropped = stop.clone().drop_guard();
    let driver = Driver::new(server, disk.clone(), (GroupId(options.group), role), standing, space_sender);
    let (listener, driver_stop) = (listener.into_std().map_err(failed)?, stop.clone());
    let driver = tokio::task::spawn_blocking(move || {
        let _stop_heartbeats = driver_stop.clone().drop_guard();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(driver.run(listener, driver_stop))
    });
    let mut heartbeat =
        Heartbeat { options: &options, bound, meta, directory, health, space, standing: standing_sender };
    let refusal = stop.run_until_cancelled(heartbeat.run()).await;
    stop.cancel();
    driver.await.map_err(io::Error::other).flatten().inspect_err(|_| boot::change(&*disk)).map_err(failed)?;
    tracing::info!("data server stopped");
    refusal.map_or(Ok(()), Err)
}
