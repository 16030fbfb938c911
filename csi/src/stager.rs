//! One mount for each volume on the node, ordered from the mounter and bound into every pod that uses it.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cpfs_handover::StateDir;
use rustix::process::Signal;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep};

use crate::clusters::Clusters;
use crate::credentials;
use crate::csi::volume_capability::Mode;
use crate::error::Error;
use crate::mount_options::MountOptions;
use crate::mount_point::MountPoint;
use crate::mount_table::{self, Mount};
use crate::mounts::{FAILURE, Mounts, ORDER, Order};
use crate::volume_id::VolumeId;

/// Longer than a client looks for its metadata servers, so that its own message is the one shown.
const MOUNT_TIMEOUT: Duration = Duration::from_secs(50);
const POLL: Duration = Duration::from_millis(25);
/// A client goes by itself when its mount does, unless some other namespace still has a copy. By the
/// time that it is killed, only data that no `close` acknowledged is unsent.
const SIGNALS: [(Duration, Signal); 2] =
    [(Duration::from_secs(3), Signal::TERM), (Duration::from_secs(30), Signal::KILL)];

/// Stages and unstages volumes, by leaving orders for the mounter.
pub struct Stager {
    clusters: Clusters,
    mounts: Arc<Mounts>,
    node_name: String,
    scratch: PathBuf,
    /// The calls for one volume take turns.
    turns: parking_lot::Mutex<HashMap<VolumeId, Arc<Mutex<()>>>>,
}

fn unusable(dir: &StateDir) -> impl FnOnce(io::Error) -> Error {
    Error::system("use the mount's state in", dir.path())
}

impl Stager {
    pub fn new(clusters: Clusters, mounts: Arc<Mounts>, node_name: String, scratch: PathBuf) -> Self {
        Self { clusters, mounts, node_name, scratch, turns: parking_lot::Mutex::default() }
    }

    pub async fn stage(&self, volume: &VolumeId, staging: &MountPoint, mode: Mode) -> Result<(), Error> {
        let _turn = self.take_turn(volume).await;
        self.live_mount(volume, staging, mode).await.map(drop)
    }

    /// Needs neither the mounter nor the cluster.
    pub async fn unstage(&self, volume: &VolumeId, staging: &MountPoint) -> Result<(), Error> {
        let _turn = self.take_turn(volume).await;
        let dir = self.mounts.dir_of(volume);
        match dir.read::<Order>(ORDER).map_err(unusable(&dir))? {
            Some(order) if order.staging != staging.path() => staging.detach(),
            _ => dismantle(&dir, staging).await,
        }
    }

    /// Stages again if need be: the kubelet does not notice that a mount has ended.
    pub async fn publish(
        &self,
        volume: &VolumeId,
        staging: &MountPoint,
        target: &MountPoint,
        options: MountOptions,
        mode: Mode,
    ) -> Result<(), Error> {
        let _turn = self.take_turn(volume).await;
        let live = self.live_mount(volume, staging, mode).await?;
        match target.mount()?.filter(|mount| mount.device == live.device) {
            Some(mount) if mount.options == options => Ok(()),
            Some(_) => Err(Error::Occupied(target.path().to_owned())),
            None if mode == Mode::SingleNodeSingleWriter
                && mount_table::is_bound_elsewhere(staging.path(), &live.device)? =>
            {
                Err(Error::InUse(volume.clone()))
            }
            None => target.prepare().and_then(|()| target.bind(staging, options, &self.scratch)),
        }
    }

    /// Whether the volume's mount on this node is one that calls will be answered on.
    pub async fn is_live(&self, volume: &VolumeId) -> Result<bool, Error> {
        let dir = self.mounts.dir_of(volume);
        let connection = dir.connection().map_err(unusable(&dir))?;
        let is_served = connection
            .is_some_and(|connection| !connection.can_be_handed_over() && connection.mounted_by.is_running());
        Ok(is_served || self.mounts.keep(&dir).await.map_err(unusable(&dir))?)
    }

    async fn take_turn(&self, volume: &VolumeId) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| Arc::strong_count(turn) > 1);
            turns.entry(volume.clone()).or_default().clone()
        };
        turn.lock_owned().await
    }

    /// A call that is cut off leaves its order, for the next call to find.
    async fn live_mount(&self, volume: &VolumeId, staging: &MountPoint, mode: Mode) -> Result<Mount, Error> {
        let dir = self.mounts.dir_of(volume);
        match dir.read::<Order>(ORDER).map_err(unusable(&dir))? {
            Some(order) if order.staging != staging.path() => return Err(Error::Occupied(order.staging)),
            Some(_) => dir.erase(FAILURE).map_err(unusable(&dir))?,
            None => self.order(&dir, volume, staging, mode).await?,
        }
        let deadline = Instant::now() + MOUNT_TIMEOUT;
        loop {
            let is_live = self.is_live(volume).await?;
            if is_live && let Some(mount) = staging.mount()?.filter(|mount| mount.is_fuse) {
                return Ok(mount);
            }
            let late =
                "no client mounted it in time; check that the CpfsCluster and this node's mounter are ready";
            let mut failure = dir.read(FAILURE).map_err(unusable(&dir))?;
            if failure.is_none() && Instant::now() > deadline {
                failure = Some(late.to_owned());
            }
            if let Some(why) = failure {
                if !is_live {
                    dismantle(&dir, staging).await?;
                }
                return Err(Error::Client { volume: volume.clone(), why });
            }
            sleep(POLL).await;
        }
    }

    async fn order(
        &self,
        dir: &StateDir,
        volume: &VolumeId,
        staging: &MountPoint,
        mode: Mode,
    ) -> Result<(), Error> {
        let read_only = matches!(mode, Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly);
        let config =
            credentials::issue(&self.clusters.config(&volume.cluster).await?, volume, read_only).await?;
        dismantle(dir, staging).await?;
        staging.prepare()?;
        let cluster = volume.cluster.to_string();
        let volume = volume.name.clone();
        let zone = self.clusters.zone_of(&self.node_name).await;
        let order = Order { cluster, volume, staging: staging.path().to_owned(), zone };
        dir.create().map_err(unusable(dir))?;
        credentials::save(dir, &config)?;
        dir.write(ORDER, &order).map_err(unusable(dir))
    }
}

async fn dismantle(dir: &StateDir, staging: &MountPoint) -> Result<(), Error> {
    dir.erase(ORDER).map_err(unusable(dir))?;
    let began = Instant::now();
    let mut signals = SIGNALS.into_iter().peekable();
    loop {
        // A client that was starting may mount at any moment until it has gone.
        let is_gone = dir.remove().map_err(unusable(dir))?;
        staging.detach()?;
        if is_gone {
            return Ok(());
        }
        if let Some((_, signal)) = signals.next_if(|(after, _)| began.elapsed() > *after)
            && let Some(client) = dir.owner().map_err(unusable(dir))?
        {
            client.signal(signal);
        }
        sleep(POLL).await;
    }
}
