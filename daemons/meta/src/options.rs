//! What a metadata server is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_net::transport::Host;
use cpfs_proto::Command;

/// A metadata server's configuration.
#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    pub shard: u8,
    /// This server's place in `peers`.
    pub replica: u32,
    /// Every replica's address, in the same order on each.
    pub peers: Vec<String>,
    /// The file of the CA with which to issue credentials. It is read afresh for each.
    pub authority: Option<PathBuf>,
}

/// A function that is called with each command as it is applied.
pub type Watcher = dyn Fn(&Command) + Send + Sync;

/// The network and the disk that a server runs on. A simulation hands in its own.
pub struct Environment {
    pub host: Arc<dyn Host>,
    /// The disk to use in place of the directory that the options name.
    pub disk: Option<Arc<dyn Disk>>,
    /// How many commands are applied between snapshots.
    pub snapshot_commands: u64,
    /// A simulation uses this to inject a fault at a chosen command.
    pub watcher: Option<Arc<Watcher>>,
}
