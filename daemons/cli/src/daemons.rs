//! The commands that run until they are stopped: `meta`, `data` and `mount`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use cpfs_net::daemon;
use cpfs_net::monitor::{self, Health};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};
use tokio_util::sync::CancellationToken;

use crate::config::{Config, DEFAULT_VOLUME};
use crate::size;

#[derive(Args)]
pub struct Meta {
    /// The server's own directory; a new or empty one is initialised
    #[arg(long)]
    dir: PathBuf,
    /// This server's position in --peers, from 0
    #[arg(long, value_name = "N")]
    replica: u32,
    /// All 1, 3 or 5 metadata servers, this one included, in the same order on each
    #[arg(long, required = true, value_delimiter = ',', value_name = "HOST:PORT,...")]
    peers: Vec<String>,
    /// Where to serve clients and peers
    #[arg(long, value_name = "IP:PORT", value_parser = listen_address)]
    listen: SocketAddr,
    #[command(flatten)]
    supervision: Supervision,
}

impl Meta {
    pub async fn run(self) -> Result<()> {
        let Self { dir, replica, peers, listen, supervision } = self;
        let (health, shutdown) = supervision.begin()?;
        Ok(cpfs_meta::run(cpfs_meta::Options { dir, listen, replica, peers }, health, shutdown).await?)
    }
}

#[derive(Args)]
pub struct Data {
    /// The server's own directory; a new or empty one is initialised
    #[arg(long)]
    dir: PathBuf,
    /// The metadata servers
    #[arg(long, required = true, value_delimiter = ',', value_name = "HOST:PORT,...")]
    meta: Vec<String>,
    /// The group that this server belongs to
    #[arg(long, value_name = "ID")]
    group: u32,
    /// This server's place in the group, from 0 to 4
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
    supervision: Supervision,
}

impl Data {
    pub async fn run(self) -> Result<()> {
        let Self { dir, meta, group, role, listen, advertise, capacity: capacity_bytes, supervision } = self;
        let (health, shutdown) = supervision.begin()?;
        let options = cpfs_data::Options { dir, listen, advertise, meta, group, role, capacity_bytes };
        Ok(cpfs_data::run(options, health, shutdown).await?)
    }
}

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
    /// Memory for file data on its way to or from the servers
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "64Mi")]
    buffer: u64,
    #[command(flatten)]
    supervision: Supervision,
}

impl Mount {
    pub async fn run(self, config: Config) -> Result<()> {
        let Self { path, volume, read_only, buffer: buffer_bytes, supervision } = self;
        let (health, shutdown) = supervision.begin()?;
        let volume = volume.or(config.volume).unwrap_or_else(|| DEFAULT_VOLUME.to_owned());
        let options = cpfs_fuse::Options { path, meta: config.meta, volume, read_only, buffer_bytes };
        Ok(cpfs_fuse::run(options, health, shutdown).await?)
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
        let (health, shutdown) = (Health::default(), daemon::shutdown_on_signal()?);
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
