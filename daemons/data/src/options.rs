//! What a data server is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_net::transport::Host;

/// The settings that an administrator gives a data server.
#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// Where others reach this server, if not at the address that its heartbeats come from.
    pub advertise: Option<String>,
    /// The addresses of the metadata servers.
    pub meta: Vec<String>,
    pub group: u32,
    pub role: u32,
    /// The server uses no more of the disk than this.
    pub capacity_bytes: Option<u64>,
}

/// The machine that a server runs on. A simulation hands in its own.
pub struct Environment {
    pub host: Arc<dyn Host>,
    /// A disk to use in place of the directory that the options name.
    pub disk: Option<Arc<dyn Disk>>,
    /// A checkpoint begins when the journal has grown by this much.
    pub journal_segment_bytes: u64,
}
