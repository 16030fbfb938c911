//! One client and one mount for each volume on the node, bound into every pod that uses it.
//!
//! A mount is live only if our own client is serving it. Any other was left by a client that has
//! died, and is replaced.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep};

use crate::capability::Access;
use crate::client::{Client, Launcher};
use crate::clusters::Clusters;
use crate::error::Error;
use crate::mount_point::MountPoint;
use crate::mount_table::Mount;
use crate::volume_id::VolumeId;

/// Longer than a client looks for its metadata servers, so that its own message is the one shown.
const MOUNT_TIMEOUT: Duration = Duration::from_secs(50);
const MOUNT_POLL: Duration = Duration::from_millis(25);

/// Its lock makes the calls for one volume take turns.
type Slot = Arc<Mutex<Option<Client>>>;

pub struct Mounter {
    clusters: Clusters,
    launcher: Launcher,
    scratch: PathBuf,
    slots: parking_lot::Mutex<HashMap<VolumeId, Slot>>,
}

impl Mounter {
    pub fn new(clusters: Clusters, launcher: Launcher, scratch: PathBuf) -> Self {
        Self { clusters, launcher, scratch, slots: parking_lot::Mutex::default() }
    }

    pub async fn stage(&self, volume: &VolumeId, staging: &MountPoint) -> Result<(), Error> {
        self.live_mount(&mut *self.lock(volume).await, volume, staging).await.map(drop)
    }

    pub async fn unstage(&self, volume: &VolumeId, staging: &MountPoint) -> Result<(), Error> {
        let mut slot = self.lock(volume).await;
        if slot.as_ref().is_some_and(|client| client.staging == *staging) {
            stop(&mut slot).await;
        }
        staging.detach()
    }

    /// Stages again if need be: the kubelet does not notice that a client has gone.
    pub async fn publish(
        &self,
        volume: &VolumeId,
        staging: &MountPoint,
        target: &MountPoint,
        access: Access,
    ) -> Result<(), Error> {
        let mut slot = self.lock(volume).await;
        let live = self.live_mount(&mut slot, volume, staging).await?;
        match target.mount()?.filter(|mount| mount.device == live.device) {
            Some(mount) if mount.access == access => Ok(()),
            Some(_) => Err(Error::Occupied(target.path().to_owned())),
            None => target.prepare().and_then(|()| target.bind(staging, access, &self.scratch)),
        }
    }

    pub async fn stop_clients(&self) {
        let slots: Vec<_> = self.slots.lock().values().cloned().collect();
        futures::future::join_all(slots.iter().map(|slot| async { stop(&mut *slot.lock().await).await }))
            .await;
    }

    async fn lock(&self, volume: &VolumeId) -> OwnedMutexGuard<Option<Client>> {
        let slot = {
            let mut slots = self.slots.lock();
            let has_client = |slot: &Slot| slot.try_lock().is_ok_and(|client| client.is_some());
            slots.retain(|_, slot| Arc::strong_count(slot) > 1 || has_client(slot));
            slots.entry(volume.clone()).or_default().clone()
        };
        slot.lock_owned().await
    }

    /// The client is in its slot before anything waits for it, so a call that is cut off leaves
    /// it for the next call to find.
    async fn live_mount(
        &self,
        slot: &mut Option<Client>,
        volume: &VolumeId,
        staging: &MountPoint,
    ) -> Result<Mount, Error> {
        if !slot.as_ref().is_some_and(Client::is_wanted_and_running) {
            stop(slot).await;
        }
        let client = match slot {
            Some(client) if client.staging == *staging => client,
            Some(client) => return Err(Error::Occupied(client.staging.path().to_owned())),
            None => {
                let meta = self.clusters.meta_addresses(&volume.cluster).await?;
                staging.prepare()?;
                slot.insert(self.launcher.start(volume, &meta, staging)?)
            }
        };
        let deadline = Instant::now() + MOUNT_TIMEOUT;
        let why = loop {
            if let Some(last_words) = client.exit() {
                break last_words;
            }
            if let Some(mount) = staging.mount()?.filter(|mount| mount.is_fuse) {
                return Ok(mount);
            }
            if Instant::now() > deadline {
                break "the client did not mount in time; check that the CpfsCluster is Ready".to_owned();
            }
            sleep(MOUNT_POLL).await;
        };
        stop(slot).await;
        Err(Error::Client { volume: volume.clone(), why })
    }
}

async fn stop(slot: &mut Option<Client>) {
    if let Some(client) = slot {
        client.stop().await;
    }
    *slot = None;
}
