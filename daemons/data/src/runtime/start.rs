//! A data server's life, from opening its directory to its last heartbeat.

use std::io;
use std::sync::Arc;

use cpfs_disk::{Directory, Log, Slot};
use cpfs_layout::{GroupId, Role};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::transport::{self, Host, MetaEndpoints};
use tokio_util::sync::CancellationToken;

use super::driver::Driver;
use super::heartbeat::{Heartbeat, Registration};
use super::lease;
use crate::error::Error;
use crate::metrics;
use crate::options::{Environment, Options};
use crate::server::{Server, Settings};
use crate::storage::journal;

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

/// Does as [`run`] does, in an environment of the caller's own.
pub async fn run_in(
    environment: Environment,
    options: Options,
    health: Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let Environment { host, disk, journal_segment_bytes } = environment;
    let role = Role::new(options.role).ok_or(Error::Role(options.role))?;
    let meta = MetaEndpoints::new(&host, &options.meta)?.impatient();
    if let Some(address) = &options.advertise {
        // This only checks the address.
        transport::channel(&host, address)?;
    }
    let (listener, bound) = host.listen(options.listen)?;
    let slot = Slot::Data { group: options.group, role: options.role };
    let disk_uuid = uuid::Uuid::new_v4().to_string();
    let directory = match disk {
        Some(disk) => Directory::on(disk, &options.dir, slot, disk_uuid)?,
        None => Directory::claim(&options.dir, slot, disk_uuid)?,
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
    let settings = Settings { role, boot, capacity_bytes: options.capacity_bytes, journal_segment_bytes };
    let server = Server::open(disk.clone(), settings).map_err(failed)?;
    let (heartbeat_channels, driver_channels) = lease::channels(server.condition().map_err(failed)?);
    metrics::start();
    // The field has its released name.
    tracing::info!(seat = %slot, address = %bound, "data server started");

    // Disk calls block, so they get a thread of their own and cannot delay a heartbeat.
    let stop = shutdown.child_token();
    let _stop_if_dropped = stop.clone().drop_guard();
    let driver = Driver::new(server, host.clone(), disk, GroupId(options.group), role, driver_channels);
    let driver_stop = stop.clone();
    let driver = host.run_apart(Box::pin(async move {
        let _stop_heartbeats = driver_stop.clone().drop_guard();
        driver.run(listener, driver_stop).await
    }));
    let registration = Registration { options: &options, role, boot, bound };
    let mut heartbeat = Heartbeat::new(registration, host, meta, directory, health, heartbeat_channels);
    let refusal = stop.run_until_cancelled(heartbeat.run()).await;
    stop.cancel();
    let stopped = driver.await;
    heartbeat.announce_leaving().await;
    stopped.map_err(failed)?;
    tracing::info!("data server stopped");
    refusal.map_or(Ok(()), Err)
}
