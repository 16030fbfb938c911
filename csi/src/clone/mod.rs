//! Clones a volume by copying it. The source stays in use, so a clone is not a snapshot.
//!
//! 1. Create the volume, with a root that admits nobody.
//! 2. Lock the root against other controllers, and mark it as being copied into.
//! 3. Copy, and make the copy durable.
//! 4. Mark it whole. Only then does CreateVolume succeed.
//!
//! After a failure or a restart short of step 4, the volume is deleted and made again.

mod content;
mod error;
mod inodes;
mod running;
mod target;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;

use cpfs_client::{Client, NoKernel, Options};
use cpfs_net::admin::Admin;
use cpfs_net::config::Config;
use cpfs_net::transport::LocalHost;
use cpfs_proto::VolumeSpec;

pub use self::error::CloneError;
pub use self::running::Clones;
use self::target::{Stage, Target};
use self::tree::Progress;
use crate::capacity::free_bytes;
use crate::clusters::{admin_with, find_volume};
use crate::error::Error;
use crate::volume_id::VolumeId;

const CLIENT_BUFFER_BYTES: u64 = 16 << 20;

/// A request to clone one volume into another.
#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub source: VolumeId,
    pub target: VolumeId,
    pub spec: VolumeSpec,
}

/// A volume, and the way to it.
struct Place {
    id: VolumeId,
    config: Config,
    admin: Admin,
}

impl Place {
    fn new(id: VolumeId, config: Config) -> Result<Self, Error> {
        Ok(Self { admin: admin_with(&id.cluster, &config)?, id, config })
    }

    /// Runs `work` in a session of its own.
    async fn visit<T, Work>(&self, work: impl FnOnce(Arc<Client>) -> Work) -> Result<T, CloneError>
    where
        Work: Future<Output = Result<T, CloneError>>,
    {
        let meta = self.config.meta.clone();
        let volume = self.id.name.clone();
        let options = Options { meta, volume, buffer_bytes: CLIENT_BUFFER_BYTES, zone: None };
        let client =
            Client::connect(LocalHost::with(self.config.credential.clone()), options, Arc::new(NoKernel))
                .await
                .map_err(|cause| CloneError::Unreachable(cause.to_string()))?;
        // Its calls would wait for ever once the servers refuse it.
        let outcome = tokio::time::timeout(self.config.credential.time_left(), work(client.clone())).await;
        let outcome = outcome.unwrap_or_else(|_| {
            Err(CloneError::Unreachable(
                "the copy outlasted a certificate; raise tls.certificateLifetime".to_owned(),
            ))
        });
        // Only a copy that has already failed can have anything unsent.
        let _ = client.close().await;
        outcome
    }
}

async fn make(source: Place, target: Place, spec: VolumeSpec, progress: Arc<Progress>) -> Result<(), Error> {
    let spec = VolumeSpec { root_mode: Some(target::UNFINISHED_MODE), ..spec };
    if keep_if_whole(&source.id, &target, &spec).await? {
        return Ok(());
    }
    require_room(&source, &target, &spec).await?;
    target.admin.create_volume(spec.clone()).await?;
    let filled = source.visit(|from| target.visit(|to| fill(&source.id, from, to, progress))).await;
    let Err(cause) = filled else { return Ok(()) };
    match keep_if_whole(&source.id, &target, &spec).await {
        Ok(true) => Ok(()),
        Ok(false) => Err(cause.into()),
        Err(_) => Err(CloneError::LeftBehind(cause.into()).into()),
    }
}

/// Leaves either a whole clone of the source, or no volume.
async fn keep_if_whole(source: &VolumeId, target: &Place, spec: &VolumeSpec) -> Result<bool, Error> {
    match find_volume(&target.admin, &target.id).await {
        Err(Error::UnknownVolume(_)) => return Ok(false),
        found => found?,
    };
    // This refuses a volume that has other options, and so any that was not made as a clone.
    target.admin.create_volume(spec.clone()).await?;
    let decide = |client: Arc<Client>| async move {
        // If we stall and lose the lock, another controller may finish the clone and hand it out.
        let session = client.session();
        let volume = Target(client);
        // The lock of a volume that has been handed out is its users'.
        let stage = match volume.stage().await? {
            Stage::Empty | Stage::Partial => volume.lock().await?,
            stage => stage,
        };
        match stage {
            Stage::Whole(origin) if origin == source.to_string() => Ok(true),
            Stage::Whole(_) | Stage::Unknown => Err(CloneError::Taken(target.id.clone())),
            Stage::Empty | Stage::Partial => {
                tracing::info!(volume = %target.id, "deleting an unfinished clone");
                let deleted = target.admin.delete_volume_within(&target.id.name, Some(session)).await;
                deleted.map(|()| false).map_err(|cause| CloneError::Unreachable(cause.message))
            }
        }
    };
    Ok(target.visit(decide).await?)
}

async fn require_room(source: &Place, target: &Place, spec: &VolumeSpec) -> Result<(), Error> {
    let quota_bytes = spec.quota_bytes;
    let original = find_volume(&source.admin, &source.id).await?;
    let least_bytes = original.quota_bytes.max(original.used_bytes);
    if (1..least_bytes).contains(&quota_bytes) {
        return Err(CloneError::TooSmall { quota_bytes, least_bytes }.into());
    }
    // The caller tries again and again, and must not fill the cluster each time.
    let used_bytes = original.used_bytes;
    let free_bytes = free_bytes(&target.admin.status().await?, &spec.pools);
    if used_bytes > free_bytes { Err(CloneError::NoRoom { used_bytes, free_bytes }.into()) } else { Ok(()) }
}

async fn fill(
    source: &VolumeId,
    from: Arc<Client>,
    to: Arc<Client>,
    progress: Arc<Progress>,
) -> Result<(), CloneError> {
    if matches!(Target(from.clone()).stage().await?, Stage::Empty | Stage::Partial) {
        return Err(CloneError::UnfinishedSource(source.clone()));
    }
    let target = Target(to.clone());
    target.begin().await?;
    tree::copy(from, to, progress).await?;
    target.finish(source).await
}
