//! What to mount, and how.

use std::path::PathBuf;
use std::sync::Arc;

use cpfs_net::transport::Host;

/// The settings of one mount.
#[derive(Clone)]
pub struct Options {
    pub host: Arc<dyn Host>,
    pub path: PathBuf,
    /// The metadata servers of shard 0.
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
    /// The directory for handovers. If there is one, a shutdown ends the process and leaves the mount to a successor.
    pub state_dir: Option<PathBuf>,
}

impl Options {
    pub(crate) fn client(&self) -> cpfs_client::Options {
        let Self { meta, volume, buffer_bytes, zone, .. } = self.clone();
        cpfs_client::Options { meta, volume, buffer_bytes, zone }
    }
}
