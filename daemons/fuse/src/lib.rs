//! Mounts a volume through FUSE. The filesystem is `cpfs_client`; this crate only translates.

mod background;
mod caller;
mod convert;
mod dispatch;
mod filesystem;
mod kernel;
mod lasting;
mod locking;
mod memory;
mod mount_point;
mod opening;
mod own_mount;
mod privileges;
mod serving;
mod signals;
mod stale_names;
mod system_calls;
mod takeover;
mod terms;
mod waiting;
mod writing;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_client::Client;
use cpfs_handover::StateDir;
use cpfs_net::Host;
use cpfs_net::monitor::Health;
use tokio_util::sync::CancellationToken;

use crate::kernel::FuseKernel;
use crate::serving::Serving;
use crate::terms::Terms;

#[derive(Clone)]
pub struct Options {
    pub host: Arc<dyn Host>,
    pub path: PathBuf,
    pub meta: Vec<String>,
    pub volume: String,
    pub read_only: bool,
    /// Whether setuid bits and device nodes take effect, which trusts everyone who can write to the volume.
    pub allow_suid: bool,
    pub allow_devices: bool,
    /// Roughly the most memory to spend on data that is being written or read ahead, and again on inodes.
    pub buffer_bytes: u64,
    /// Reads prefer copies in the pool of this name.
    pub zone: Option<String>,
    /// With one, a shutdown ends the process and leaves the mount to a successor.
    pub state_dir: Option<PathBuf>,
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
    #[error("cannot use the state directory {0:?}: {1}; each mount needs an existing one of its own")]
    StateDir(PathBuf, io::Error),
    #[error(transparent)]
    Client(#[from] cpfs_client::Error),
}

impl Options {
    fn client(&self) -> cpfs_client::Options {
        let Self { meta, volume, buffer_bytes, zone, .. } = self.clone();
        cpfs_client::Options { meta, volume, buffer_bytes, zone }
    }
}

/// Serves until the path is unmounted, or until `shutdown`. Either way it then syncs what was written.
pub async fn run(options: Options, health: Health, shutdown: CancellationToken) -> Result<(), Error> {
    if let Some(dir) = &options.state_dir {
        return lasting::run(&options, &StateDir::new(dir.clone()), health, shutdown).await;
    }
    let path = mount_point::prepare(&options.path)
        .map_err(|error| Error::MountPoint(options.path.clone(), error))?;
    let kernel = Arc::new(FuseKernel::default());
    let connect = Client::connect(options.host.clone(), options.client(), kernel.clone());
    let Some(client) = shutdown.run_until_cancelled(connect).await.transpose()? else { return Ok(()) };
    let serve = async {
        let session = serving::mount(&options, path.clone(), &client, &kernel, Terms::Current).await?;
        let mut serving = Serving::begin(session, &Options { path, ..options }, &health)?;
        match shutdown.run_until_cancelled(serving.end()).await {
            Some(ended) => ended,
            None => serving.unmount().await,
        }
    };
    let served = serve.await;
    health.set_ready(false);
    served.and(client.close().await.map_err(Error::from))
}
