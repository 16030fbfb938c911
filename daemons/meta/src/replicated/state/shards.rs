//! The list of shards, and how the others follow shard 0.
//!
//! A shard *adopts* shard 0's cluster record and volumes by taking them for its own. A new shard counts only
//! once it has *answered* shard 0, which then records the UUID of its Raft group.

use cpfs_layout::limits;
use cpfs_proto::{Adopt, ClusterRecord, ShardAnswered, ShardList, ShardRecord, VolumeRecord};
use rustix::io::Errno;

use super::volumes::name_of;
use super::{Applier, Fault, RESTORED_SHARD, Result};
use crate::replicated::store::keys;

impl Applier<'_> {
    /// Sets the addresses of the shards from 1 on. Each keeps the UUID that it has answered with.
    pub(super) fn set_shards(&mut self, list: &ShardList) -> Result {
        let count = list.shards.len() + 1;
        let cluster = self.rows.cluster()?;
        if !count.is_power_of_two() || count > limits::SHARDS {
            let reason =
                format!("there cannot be {count} shards; choose a power of two up to {}", limits::SHARDS);
            return Err(Fault::Refused(Errno::INVAL, reason));
        }
        if count < cluster.shard_count() as usize {
            let reason = format!("there are {} shards, and none can be removed", cluster.shard_count());
            return Err(Fault::Refused(Errno::INVAL, reason));
        }
        let mut shards = Vec::new();
        for (index, listed) in list.shards.iter().enumerate() {
            let uuid = cluster.shards.get(index).map(|known| known.uuid.clone()).unwrap_or_default();
            shards.push(ShardRecord { addresses: listed.addresses.clone(), uuid });
        }
        if shards != cluster.shards {
            self.update_cluster(|cluster| cluster.shards = shards)?;
        }
        Ok(())
    }

    /// Only a shard's first answer, or its first since a restore, sets its UUID.
    pub(super) fn record_shard_answer(&mut self, answered: &ShardAnswered) -> Result {
        self.update_cluster(|cluster| {
            if let Some(index) = answered.shard.checked_sub(1)
                && let Some(shard) = cluster.shards.get_mut(index as usize)
                && (shard.uuid.is_empty() || shard.uuid == RESTORED_SHARD)
            {
                shard.uuid.clone_from(&answered.uuid);
            }
        })?;
        if self.rows.cluster()?.shard_count() > 1 {
            self.rows.put(keys::sharded(), &());
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, adopt: &Adopt) -> Result {
        let old = self.rows.cluster()?;
        let new = adopt.cluster.clone().unwrap_or_default();
        let is_first = old.uuid.is_empty();
        if !is_first && (old.uuid != new.uuid || old.lineage != new.lineage) {
            let reason = "it is of another cluster or another backup than shard 0; restore every shard from the same one";
            return Err(Fault::refused(Errno::PERM, reason));
        }
        if new.version <= old.version {
            return Ok(());
        }
        // Another shard may have had this number between the backup and the restore.
        if is_first && new.lineage != 0 {
            self.skip_numbers(adopt.random)?;
        }
        // Each shard scrubs its own files.
        self.rows.put(keys::cluster(), &ClusterRecord { scrub: old.scrub, ..new.clone() });
        self.adopt_volumes(&adopt.volumes)?;
        for group in &new.groups {
            let is_known =
                || old.groups.iter().any(|known| known.id == group.id && known.epoch == group.epoch);
            if !group.lost.is_empty() && !is_known() {
                self.cut_off_writers(group.id)?;
            }
        }
        Ok(())
    }

    /// `volumes` are in the order of their numbers. Each keeps this shard's own totals.
    fn adopt_volumes(&mut self, volumes: &[VolumeRecord]) -> Result {
        for (_, own) in self.rows.scan(keys::volumes(), usize::MAX)? {
            if volumes.binary_search_by_key(&own.id, |volume| volume.id).is_err() {
                self.drop_volume(&own)?;
            }
        }
        for volume in volumes {
            let own = self.rows.get(&keys::volume(volume.id()))?;
            if own.as_ref().is_none_or(|own| own.spec != volume.spec) {
                let VolumeRecord { used_bytes, inodes, .. } = own.unwrap_or_default();
                self.rows
                    .put(keys::volume(volume.id()), &VolumeRecord { used_bytes, inodes, ..volume.clone() });
                self.rows.put(keys::volume_id(name_of(volume)), &volume.id);
            }
        }
        Ok(())
    }
}
