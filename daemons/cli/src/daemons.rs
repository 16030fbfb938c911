//! The commands that run until they are stopped: `meta`, `data` and `mount`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use cpfs_net::config::Config;
use cpfs_net::pki::{Credential, Identity};
use cpfs_net::runtime::daemon;
use cpfs_net::runtime::monitor::{self, Health};
use cpfs_net::transport::{Host, LocalHost};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};
use tokio_util::sync::CancellationToken;

use crate::config::{self, DEFAULT_VOLUME};
use crate::{authority, size};

// The arguments of `cpfs meta`.
#[derive(Args)]
pub struct Meta {
    /// The server's own directory; a new or empty one is initialised
    #[arg(long)]
    dir: PathBuf,
    /// The shard that this server belongs to, from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    shard: u8,
    /// This server's position in --peers, from 0
    #[arg(long, value_name = "N")]
    replica: u32,
    /// All 1, 3 or 5 servers of the shard, this one included, in the same order on each
    #[arg(long, required = true, value_delimiter = ',', value_name = "HOST:PORT,...")]
    peers: Vec<String>,
    /// Where to serve clients and peers
    #[arg(long, value_name = "IP:PORT", value_parser = listen_address)]
    listen: SocketAddr,
    /// The CA with which to issue credentials for volumes. Only shard 0 needs it
    #[arg(long, value_name = "FILE")]
    authority: Option<PathBuf>,
    #[command(flatten)]
    credential: ServerCredential,
    #[command(flatten)]
    supervision: Supervision,
}

impl Meta {
    pub async fn run(self) -> Result<()> {
        let Self { dir, shard, replica, peers, listen, authority, credential, supervision } = self;
        if let Some(path) = &authority {
            // A file that cannot be used is reported before anything starts.
            authority::load(path)?;
        }
        let host = credential.host()?;
        let (health, shutdown) = supervision.begin()?;
        let options = cpfs_meta::Options { dir, listen, shard, replica, peers, authority };
        Ok(cpfs_meta::run(host, options, health, shutdown).await?)
    }
}

// The arguments of `cpfs data`.
#[derive(Args)]
pub struct Data {
    /// The server's own directory; a new or empty one is initialised
    #[arg(long)]
    dir: PathBuf,
    /// The metadata servers of shard 0
    #[arg(long, required = true, value_delimiter = ',', value_name = "HOST:PORT,...")]
    meta: Vec<String>,
    /// The group that this server belongs to
    #[arg(long, value_name = "ID")]
    group: u32,
    /// This server's place in the group, from 0: up to 4 with the code 4+1, and up to 5 with 4+2
    #[arg(long, value_name = "N")]
    role: u32,
    /// Where to serve clients and the rest of the group
    #[arg(long, value_name = "IP:PORT", value_parser = listen_address)]
    listen: SocketAddr,
    /// Where others reach this server, if not at the address that it connects from
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Use no more of the disk than this
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    capacity: Option<u64>,
    #[command(flatten)]
    credential: ServerCredential,
    #[command(flatten)]
    supervision: Supervision,
}

impl Data {
    pub async fn run(self) -> Result<()> {
        let Self {
            dir,
            meta,
            group,
            role,
            listen,
            advertise,
            capacity: capacity_bytes,
            credential,
            supervision,
        } = self;
        let host = credential.host()?;
        let (health, shutdown) = supervision.begin()?;
        let options = cpfs_data::Options { dir, listen, advertise, meta, group, role, capacity_bytes };
        Ok(cpfs_data::run(host, options, health, shutdown).await?)
    }
}

// The arguments of `cpfs mount`.
#[derive(Args)]
pub struct Mount {
    /// The directory to mount on
    path: PathBuf,
    /// The volume [default: the config's, or else `default`]
    #[arg(long, value_name = "NAME")]
    volume: Option<String>,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// Let setuid and setgid bits take effect. Whoever can write to the volume can then become root here
    #[arg(long)]
    allow_suid: bool,
    /// Let device nodes be opened, with the same risk
    #[arg(long)]
    allow_devices: bool,
    /// Memory for file data on its way to or from the servers, and again for cached inodes
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "64Mi")]
    buffer: u64,
    /// Read from copies in the pool of this name where there is a choice
    #[arg(long, value_name = "POOL")]
    zone: Option<String>,
    /// Take over the mount that is kept in this directory, or keep a new one there for a successor
    #[arg(long, hide = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    supervision: Supervision,
}

impl Mount {
    pub async fn run(self, config: &Path) -> Result<()> {
        let Self {
            path,
            volume,
            read_only,
            allow_suid,
            allow_devices,
            buffer: buffer_bytes,
            zone,
            state_dir,
            supervision,
        } = self;
        let Config { meta, volume: usual, credential } = config::load(config)?;
        let (health, shutdown) = supervision.begin()?;
        let volume = volume.or(usual).unwrap_or_else(|| DEFAULT_VOLUME.to_owned());
        let read_only = read_only || credential.identity().is_read_only();
        let load = |path: &Path| {
            Config::load(path).map(|config| config.credential).map_err(|error| error.to_string())
        };
        let host = LocalHost::following(credential, config.to_owned(), load);
        let options = cpfs_fuse::Options {
            host,
            path,
            meta,
            volume,
            read_only,
            allow_suid,
            allow_devices,
            buffer_bytes,
            zone,
            state_dir,
        };
        Ok(cpfs_fuse::run(options, health, shutdown).await?)
    }
}

// The flag that names a server's credential.
#[derive(Args)]
struct ServerCredential {
    /// What `cpfs authority server` wrote. Replacing the file renews it
    #[arg(long, env = "CPFS_CREDENTIAL", value_name = "FILE")]
    credential: PathBuf,
}

impl ServerCredential {
    fn host(self) -> Result<Arc<dyn Host>> {
        let path = self.credential;
        let load = |path: &Path| Credential::load(path).map_err(|error| error.to_string());
        let remedy = "make one with `cpfs authority server`";
        let credential =
            load(&path).map_err(|error| anyhow!("cannot use the credential {path:?}: {error}; {remedy}"))?;
        let identity = credential.identity();
        ensure!(identity == Identity::Server, "{path:?} is {} credential; {remedy}", identity.describe());
        Ok(LocalHost::following(credential, path, load))
    }
}

/// How a daemon is watched and stopped.
#[derive(Args)]
struct Supervision {
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "IP:PORT", value_parser = listen_address)]
    metrics_listen: Option<SocketAddr>,
    /// Die with this parent process, so that even a `dev up` that is killed leaves nothing running
    #[arg(long, hide = true, value_name = "PID")]
    die_with: Option<i32>,
}

impl Supervision {
    fn begin(self) -> Result<(Health, CancellationToken)> {
        if let Some(parent) = self.die_with {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            ensure!(Pid::as_raw(getppid()) == parent, "the parent process {parent} has gone; start it again");
        }
        daemon::init_logging();
        daemon::raise_open_file_limit();
        let health = Health::default();
        let shutdown = daemon::shutdown_on_signal()?;
        if let Some(address) = self.metrics_listen {
            let bound = monitor::serve(address, health.clone())?;
            // Port 0 leaves the choice to the kernel, and only the log can say what it chose.
            if bound != address {
                tracing::info!(address = %bound, "serving metrics and health");
            }
        }
        Ok((health, shutdown))
    }
}

fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "write an IP address and a port, such as 127.0.0.1:7400 or [::]:7400")
}
