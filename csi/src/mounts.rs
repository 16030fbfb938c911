//! A node's mounts, as the node plugin and the mounter share them: a state directory for each.
//!
//! The plugin puts an [`Order`] in one, and the mounter keeps a client running for as long as that is
//! there. Both keep every connection, and neither ever waits for the other to answer.

use std::collections::HashMap;
use std::path::PathBuf;
use std::{fs, io};

use cpfs_handover::{Keeper, StateDir};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;
use tokio::sync::Mutex;

use crate::volume_id::VolumeId;

pub const ORDER: &str = "order";
/// The client's config.
pub const CONFIG: &str = "client.yaml";
/// The last words of the last client that failed.
pub const FAILURE: &str = "failure";

/// Other releases read it during an upgrade, so fields can only be added.
#[derive(Clone, Deserialize, Serialize)]
pub struct Order {
    pub cluster: String,
    pub volume: String,
    pub staging: PathBuf,
    pub zone: Option<String>,
}

// The flag that says where the mounts' state directories are.
#[derive(clap::Args)]
pub struct Location {
    /// A folder of the node's that the plugin and the mounter share
    #[arg(long, value_name = "DIR", default_value = "/run/cpfs")]
    mounts_dir: PathBuf,
}

/// The state directories of the node's mounts, and the FUSE connections that this process keeps open for them.
pub struct Mounts {
    root: PathBuf,
    keepers: Mutex<HashMap<PathBuf, Keeper>>,
}

impl Mounts {
    pub fn new(location: &Location) -> Self {
        Self { root: location.mounts_dir.clone(), keepers: Mutex::default() }
    }

    /// Its name is short, since a socket's path must be.
    pub fn dir_of(&self, volume: &VolumeId) -> StateDir {
        StateDir::new(
            self.root.join(format!("{:016x}", SipHasher13::new().hash(volume.to_string().as_bytes()))),
        )
    }

    pub fn dirs(&self) -> io::Result<Vec<StateDir>> {
        let paths: Vec<_> = fs::read_dir(&self.root)?
            .map(|entry| entry.map(|entry| entry.path()))
            .collect::<Result<_, _>>()?;
        Ok(paths.into_iter().filter(|path| path.is_dir()).map(StateDir::new).collect())
    }

    /// Returns whether it has a live connection, which is then kept.
    pub async fn keep(&self, dir: &StateDir) -> io::Result<bool> {
        let mut keepers = self.keepers.lock().await;
        keepers.retain(|path, keeper| path != dir.path() || keeper.is_current());
        if !keepers.contains_key(dir.path()) {
            keepers.extend(Keeper::acquire(dir).await?.map(|keeper| (dir.path().to_owned(), keeper)));
        }
        Ok(keepers.contains_key(dir.path()))
    }

    /// Lets go of the connections that have ended, and returns each directory with what `keep` says of it.
    pub async fn keep_all(&self) -> io::Result<Vec<(StateDir, io::Result<bool>)>> {
        let mut all = Vec::new();
        self.keepers.lock().await.retain(|_, keeper| keeper.is_current());
        for dir in self.dirs()? {
            let is_kept = self.keep(&dir).await;
            all.push((dir, is_kept));
        }
        Ok(all)
    }
}
