//! Each mount's own credential, which opens its volume and nothing else.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use cpfs_handover::StateDir;
use cpfs_net::config::Config;
use cpfs_net::pki::write_private;

use crate::clusters::{Clusters, admin_with};
use crate::error::Error;
use crate::mounts::{CONFIG, Mounts, ORDER, Order};
use crate::volume_id::{ClusterName, VolumeId};

const RENEWAL_INTERVAL: Duration = Duration::from_secs(30);

/// It lasts as long as the cluster's own.
pub async fn issue(cluster: &Config, volume: &VolumeId, read_only: bool) -> Result<Config, Error> {
    let admin = admin_with(&volume.cluster, cluster)?;
    let credential = admin.issue_credential(&volume.name, read_only, cluster.credential.lifetime()).await?;
    Ok(Config { meta: cluster.meta.clone(), volume: Some(volume.name.clone()), credential })
}

pub fn save(dir: &StateDir, config: &Config) -> Result<(), Error> {
    write_private(&dir.path().join(CONFIG), &config.to_yaml())
        .map_err(Error::system("write a config in", dir.path()))
}

/// It never returns. A client takes up its new config by itself.
pub async fn keep_renewed(mounts: &Mounts, clusters: &Clusters) {
    loop {
        let mut known = HashMap::new();
        for dir in mounts.dirs().unwrap_or_default() {
            if let Err(error) = renew(&dir, clusters, &mut known).await {
                tracing::warn!(%error, "cannot renew a mount's credential");
            }
        }
        tokio::time::sleep(RENEWAL_INTERVAL).await;
    }
}

async fn renew(
    dir: &StateDir,
    clusters: &Clusters,
    known: &mut HashMap<ClusterName, Config>,
) -> Result<(), Error> {
    // One that lacks either is being made or taken apart.
    let (Ok(Some(Order { cluster, volume, .. })), Ok(old)) =
        (dir.read(ORDER), Config::load(&dir.path().join(CONFIG)))
    else {
        return Ok(());
    };
    let volume = VolumeId::parse(&format!("{cluster}/{volume}"))?;
    let old = old.credential;
    if !known.contains_key(&volume.cluster) {
        known.insert(volume.cluster.clone(), clusters.config(&volume.cluster).await?);
    }
    let cluster = &known[&volume.cluster];
    if old.is_like(&cluster.credential) && !old.is_due(SystemTime::now()) {
        return Ok(());
    }
    let new = issue(cluster, &volume, old.identity().is_read_only()).await?;
    // Another volume may have taken the name.
    if new.credential.identity() == old.identity() {
        save(dir, &new)
    } else {
        Err(Error::UnknownVolume(volume.to_string()))
    }
}
