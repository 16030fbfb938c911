//! Making a mount, and the threads that answer its calls.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cpfs_client::Client;
use cpfs_net::monitor::Health;
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use tokio::sync::oneshot;

use crate::background::BackgroundLimit;
use crate::dispatch::Adapter;
use crate::kernel::FuseKernel;
use crate::memory::InodeMemory;
use crate::terms::Terms;
use crate::waiting::Waiting;
use crate::{Error, Options, mount_point};

/// Handlers never block, so threads help only with copying data.
const MOST_THREADS: usize = 4;
const WATCH_INTERVAL: Duration = Duration::from_millis(200);

pub async fn mount(
    options: &Options,
    path: PathBuf,
    client: &Arc<Client>,
    kernel: &Arc<FuseKernel>,
    terms: Terms,
) -> Result<Session<Adapter>, Error> {
    let adapter = Adapter::new(client.clone(), kernel.clone(), terms);
    let waiting = adapter.waiting.clone();
    let numbering = adapter.numbering;
    let config = config(options);
    let target = path.clone();
    let session = tokio::task::spawn_blocking(move || Session::new(adapter, target, &config)).await;
    let one_line = |error: io::Error| error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let session = session
        .map_err(io::Error::other)
        .flatten()
        .map_err(|error| Error::Mount(path.clone(), one_line(error)))?;
    kernel.connect(&session, numbering, path.clone()).map_err(|error| Error::Failed(path.clone(), error))?;
    tokio::spawn(watch(Options { path, ..options.clone() }, client.clone(), waiting));
    Ok(session)
}

/// What a mount does as time passes.
pub async fn watch(options: Options, client: Arc<Client>, waiting: Arc<Waiting>) {
    let connection = mount_point::device(&options.path).map(|(_, minor)| minor);
    let mut limit = connection.map(|connection| BackgroundLimit::new(connection, options.buffer_bytes));
    let mut memory = InodeMemory::default();
    // The adapter has the other reference, for as long as the mount is served.
    while Arc::strong_count(&waiting) > 1 {
        waiting.release_killed();
        if let Ok(limit) = &mut limit {
            limit.follow(&waiting);
        }
        memory.follow(client.held_inodes());
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

pub struct Serving {
    path: PathBuf,
    unmounter: SessionUnmounter,
    end: oneshot::Receiver<io::Result<()>>,
}

impl Serving {
    pub fn begin(mut session: Session<Adapter>, options: &Options, health: &Health) -> Result<Self, Error> {
        let path = options.path.clone();
        let unmounter = session.unmount_callable();
        // A plain thread, since a runtime would wait at exit for a mount that is still in use.
        let (ended, end) = oneshot::channel();
        std::thread::Builder::new()
            .name("fuse".to_owned())
            .spawn(move || ended.send(session.run()))
            .map_err(|error| Error::Failed(path.clone(), error))?;
        mount_point::raise_read_ahead(&path);
        health.set_ready(true);
        tracing::info!(volume = options.volume, zone = options.zone.as_deref().map(display), path = %path.display(), "mounted");
        Ok(Self { path, unmounter, end })
    }

    /// Waits until the path is unmounted.
    pub async fn end(&mut self) -> Result<(), Error> {
        let ended = (&mut self.end).await;
        ended.map_err(io::Error::other).flatten().map_err(|error| Error::Failed(self.path.clone(), error))
    }

    pub async fn unmount(self) -> Result<(), Error> {
        let target = self.path.clone();
        let mut unmounter = self.unmounter;
        let unmounted = tokio::task::spawn_blocking(move || {
            unmounter.unmount().or_else(|_| mount_point::detach(&target))
        });
        unmounted.await.map_err(io::Error::other).flatten().map_err(|error| Error::Failed(self.path, error))
    }
}

pub fn config(options: &Options) -> Config {
    let mut config = Config::default();
    config.acl = SessionACL::All;
    config.n_threads = Some(
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, MOST_THREADS)),
    );
    config.mount_options = vec![
        MountOption::FSName(options.volume.clone()),
        MountOption::CUSTOM("subtype=cpfs".to_owned()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if options.read_only { MountOption::RO } else { MountOption::RW },
        if options.allow_suid { MountOption::Suid } else { MountOption::NoSuid },
        if options.allow_devices { MountOption::Dev } else { MountOption::NoDev },
    ];
    config
}
