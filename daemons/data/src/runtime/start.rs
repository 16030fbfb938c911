//! A data server's life, from opening its directory to its last heartbeat.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use cpfs_disk::{Directory, Log, Slot};
use cpfs_layout::{GroupId, Role, levels};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::transport::{self, Host, Listener, MetaEndpoints};
use cpfs_proto::ServerCondition;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::driver::Driver;
use super::heartbeat::{Dismissal, Heartbeat, Registration, SharedDirectory};
use super::{lease, successor};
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
    let role = Role::of_any_code(options.role).ok_or(Error::Role(options.role))?;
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
    metrics::start();
    // The field has its released name.
    tracing::info!(seat = %slot, address = %bound, "data server started");

    let directory = Arc::new(Mutex::new(directory));
    let process =
        Process { host, meta, options, role, bound, directory, health, shutdown, journal_segment_bytes };
    let mut listener = Some(listener);
    while let Some(damage) = process.serve(&mut listener).await? {
        // Nothing answers at the address meanwhile, but it stays this server's.
        listener = Some(match listener {
            Some(listener) => listener,
            None => process.host.listen(bound)?.0,
        });
        match process.shutdown.run_until_cancelled(process.await_succession(&damage)).await {
            Some(accepted) => process.take_over(accepted?).await?,
            None => break,
        }
    }
    tracing::info!("data server stopped");
    Ok(())
}

/// What lasts for as long as the server's process does.
struct Process {
    host: Arc<dyn Host>,
    meta: MetaEndpoints,
    options: Options,
    role: Role,
    bound: SocketAddr,
    directory: SharedDirectory,
    health: Health,
    shutdown: CancellationToken,
    journal_segment_bytes: u64,
}

impl Process {
    /// Serves from the disk until the shutdown. It returns earlier, with the reason, if the disk cannot be believed.
    async fn serve(&self, listener: &mut Option<Listener>) -> Result<Option<String>, Error> {
        let boot = rand::random();
        let (server, has_successor) = match self.open(boot) {
            Ok(opened) => opened,
            Err(error) => return self.damage_or_failure(error).map(Some),
        };
        let Some(listener) = listener.take() else { return Ok(None) };
        let condition = server.condition().map_err(|error| self.failed(error))?;
        let (heartbeat_channels, driver_channels) = lease::channels(condition);

        // The driver gets a thread of its own, so that no load can delay a heartbeat.
        let stop = self.shutdown.child_token();
        let _stop_if_dropped = stop.clone().drop_guard();
        let driver =
            Driver::new(server, self.host.clone(), GroupId(self.options.group), self.role, driver_channels);
        let driver_stop = stop.clone();
        let driver = self.host.run_apart(Box::pin(driver.run(listener, driver_stop)));
        let disk_uuid = self.directory.lock().identity.disk_uuid.clone();
        let mut heartbeat = self.heartbeat(boot, disk_uuid, heartbeat_channels);
        let dismissal = stop.run_until_cancelled(heartbeat.run()).await;
        stop.cancel();
        let stopped = driver.await;
        heartbeat.announce_leaving().await;
        if let Err(error) = stopped {
            return self.damage_or_failure(error).map(Some);
        }
        match dismissal {
            None => Ok(None),
            Some(Dismissal::OldCopy) => Ok(Some("it has lost commits that it once reported".to_owned())),
            // The successor may have been given the slot just before a crash.
            Some(Dismissal::Fatal(Error::Refused(_, reason))) if has_successor => Ok(Some(reason)),
            Some(Dismissal::Fatal(error)) => Err(error),
        }
    }

    /// Opens the server, and says whether a successor has been stored.
    fn open(&self, boot: u64) -> io::Result<(Server, bool)> {
        let damaged = |reason| Err(io::Error::new(io::ErrorKind::InvalidData, reason));
        let Directory { disk, identity, .. } = &*self.directory.lock();
        if !identity.cluster.is_empty() && !Log::exists(&**disk, journal::FOLDER)? {
            return damaged("its journal is missing");
        }
        let Self { role, journal_segment_bytes, .. } = *self;
        let settings =
            Settings { role, boot, capacity_bytes: self.options.capacity_bytes, journal_segment_bytes };
        let server = Server::open_unstarted(disk.clone(), settings)?;
        if server.replication().roster.disks.get(role.index()).is_some_and(|own| *own != identity.disk_uuid) {
            return damaged("its journal is another disk's");
        }
        let mut successor = successor::stored(&**disk)?;
        if successor.take_if(|successor| *successor == identity.disk_uuid).is_some() {
            successor::forget(&**disk)?;
        }
        Ok((server, successor.is_some()))
    }

    /// Steps 1 to 3 in `successor`. Returns the successor's UUID.
    async fn await_succession(&self, damage: &str) -> Result<String, Error> {
        let dir = &self.options.dir;
        tracing::error!("the disk at {dir:?} cannot be believed: {damage}");
        tracing::warn!("it will be erased and rebuilt once enough other servers are sound, and not before");
        let problem = format!(
            "has a disk that cannot be believed ({damage}), and waits for enough sound siblings to rebuild it"
        );
        let mut stored = self.on_directory(|directory| successor::stored(&*directory.disk)).await?;
        loop {
            let uuid = match stored.take() {
                Some(uuid) => uuid,
                None => self.on_directory(|directory| successor::draw(directory)).await?,
            };
            let condition = ServerCondition { problem: problem.clone(), ..ServerCondition::default() };
            let (heartbeat_channels, mut channels) = lease::channels(condition);
            let mut heartbeat = self.heartbeat(rand::random(), uuid.clone(), heartbeat_channels);
            // A UUID that has served before is of no use, and another is drawn.
            tokio::select! {
                biased;
                roster = channels.await_roster() => {
                    if successor::is_accepted(&roster, self.role) {
                        return Ok(uuid);
                    }
                }
                dismissal = heartbeat.run() => {
                    if let Dismissal::Fatal(error) = dismissal {
                        return Err(error);
                    }
                }
            }
        }
    }

    async fn take_over(&self, uuid: String) -> Result<(), Error> {
        tracing::warn!("erasing the disk, to rebuild it from the other servers");
        metrics::DISKS_REBUILT.with_label_values::<&str>(&[]).inc();
        self.on_directory(|directory| successor::take_over(directory, uuid)).await
    }

    async fn on_directory<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Directory) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let directory = self.directory.clone();
        self.host.blocking(move || work(&mut directory.lock())).await.map_err(|error| self.failed(error))
    }

    fn heartbeat(&self, boot: u64, disk_uuid: String, channels: lease::HeartbeatChannels) -> Heartbeat<'_> {
        let registration =
            Registration { options: &self.options, role: self.role, boot, bound: self.bound, disk_uuid };
        Heartbeat::new(
            registration,
            self.host.clone(),
            &self.meta,
            self.directory.clone(),
            &self.health,
            channels,
        )
    }

    /// Damage is healed, if the directory's feature level allows that. Any other error ends the process.
    fn damage_or_failure(&self, error: io::Error) -> Result<String, Error> {
        let can_heal = || {
            let directory = self.directory.lock();
            // An old copy may be of the first level, and the crash may have come while it was being erased.
            let has_successor = successor::stored(&*directory.disk).is_ok_and(|stored| stored.is_some());
            levels::WITNESSING_COMMITS.is_in(directory.level()) || has_successor
        };
        if error.kind() == io::ErrorKind::InvalidData && can_heal() {
            Ok(error.to_string())
        } else {
            Err(self.failed(error))
        }
    }

    fn failed(&self, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::Unsupported => Error::Unsupported(self.options.dir.clone(), error),
            _ => Error::Disk(self.options.dir.clone(), error),
        }
    }
}
