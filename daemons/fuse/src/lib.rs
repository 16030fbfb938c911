//! Mounts a volume through FUSE. The filesystem is `cpfs_client`; this crate only translates.

mod caller;
mod convert;
mod dispatch;
mod filesystem;
mod kernel;
mod locking;
mod mount_point;
mod opening;
mod writing;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_client::Client;
use cpfs_net::monitor::Health;
use fuser::{Config, MountOption, Session, SessionACL};
use tokio_util::sync::CancellationToken;

use crate::dispatch::Adapter;
use crate::kernel::FuseKernel;

/// Handlers never block, so threads help only with copying data.
const MOST_THREADS: usize = 4;

#[derive(Clone, Debug)]
pub struct Options {
    pub path: PathBuf,
    pub meta: Vec<String>,
    pub volume: String,
    pub read_only: bool,
    /// Roughly the most memory to spend on data that is being written or read ahead.
    pub buffer_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot mount on {0:?}: {1}; name an existing directory that is not a CPFS mount already")]
    MountPoint(PathBuf, io::Error),
    #[error(
        "cannot mount on {0:?}: {1}; it needs /dev/fuse, and either root or fusermount3 with \
         user_allow_other in /etc/fuse.conf"
    )]
    Mount(PathBuf, String),
    #[error("the mount on {0:?} has failed: {1}; mount it again")]
    Failed(PathBuf, io::Error),
    #[error(transparent)]
    Client(#[from] cpfs_client::Error),
}

/// Serves until the path is unmounted, or until `shutdown`. Either way it then syncs what was written.
pub async fn run(options: Options, health: Health, shutdown: CancellationToken) -> Result<(), Error> {
    let path = mount_point::prepare(&options.path)
        .map_err(|error| Error::MountPoint(options.path.clone(), error))?;
    let kernel = Arc::new(FuseKernel::default());
    let Options { meta, volume, buffer_bytes, .. } = options.clone();
    let connect = Client::connect(cpfs_client::Options { meta, volume, buffer_bytes }, kernel.clone());
    let Some(client) = shutdown.run_until_cancelled(connect).await.transpose()? else { return Ok(()) };
    let served = serve(&options, path, &client, kernel, &health, shutdown).await;
    health.set_ready(false);
    served.and(client.close().await.map_err(Error::from))
}

async fn serve(
    options: &Options,
    path: PathBuf,
    client: &Arc<Client>,
    kernel: Arc<FuseKernel>,
    health: &Health,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let (adapter, config, target) =
        (Adapter::new(client.clone(), kernel.clone()), config(options), path.clone());
    let session = tokio::task::spawn_blocking(move || Session::new(adapter, target, &config)).await;
    let one_line = |error: io::Error| error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let mut session = session
        .map_err(io::Error::other)
        .flatten()
        .map_err(|error| Error::Mount(path.clone(), one_line(error)))?;
    kernel.connect(session.notifier(), client.root());
    let mut unmounter = session.unmount_callable();

    // A plain thread, since a runtime would wait at exit for a mount that is still in use.
    let (ended, end) = tokio::sync::oneshot::channel();
    let failed = |error| Error::Failed(path.clone(), error);
    std::thread::Builder::new()
        .name("fuse".to_owned())
        .spawn(move || ended.send(session.run()))
        .map_err(failed)?;
    mount_point::raise_read_ahead(&path);
    health.set_ready(true);
    tracing::info!(volume = options.volume, path = %path.display(), "mounted");

    if let Some(ended) = shutdown.run_until_cancelled(end).await {
        return ended.map_err(io::Error::other).flatten().map_err(failed);
    }
    let target = path.clone();
    let unmounted =
        tokio::task::spawn_blocking(move || unmounter.unmount().or_else(|_| mount_point::detach(&target)));
    unmounted.await.map_err(io::Error::other).flatten().map_err(failed)
}

fn config(options: &Options) -> Config {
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
    ];
    if rustix::process::geteuid().is_root() {
        config.mount_options.extend([MountOption::Suid, MountOption::Dev]);
    }
    config
}
