//! The cluster record: the one row that has the groups, the shards and the settings.
//!
//! Its *version* rises on shard 0 with each change to it or to a volume. The other shards then adopt both.

use cpfs_proto::{ClusterRecord, Found};

use super::groups::push_group;
use super::{Applier, Result};
use crate::replicated::store::keys;

impl Applier<'_> {
    /// Every new leader proposes this, and only shard 0's first has any effect.
    pub(super) fn found_cluster(&mut self, found: &Found) -> Result {
        if self.rows.shard != 0 || self.rows.get(&keys::cluster())?.is_some() {
            return Ok(());
        }
        self.try_update_cluster(|cluster| {
            cluster.hash_key_low = found.hash_key_low;
            cluster.hash_key_high = found.hash_key_high;
            cluster.uuid = found.cluster.clone();
            cluster.token_key = found.token_key.clone();
            push_group(cluster, &found.group_uuid)?;
            Ok(())
        })?;
        self.raise_level(found.level)
    }

    /// Changes the record and raises its version, unless `update` refuses.
    pub(super) fn try_update_cluster<T>(
        &mut self,
        update: impl FnOnce(&mut ClusterRecord) -> Result<T>,
    ) -> Result<T> {
        let mut cluster = self.rows.cluster()?;
        let answer = update(&mut cluster)?;
        if self.rows.shard == 0 {
            cluster.version += 1;
        }
        self.rows.put(keys::cluster(), &cluster);
        Ok(answer)
    }

    pub(super) fn update_cluster(&mut self, update: impl FnOnce(&mut ClusterRecord)) -> Result {
        self.try_update_cluster(|cluster| {
            update(cluster);
            Ok(())
        })
    }

    /// Makes known a change that is not in the record itself.
    pub(super) fn raise_cluster_version(&mut self) -> Result {
        self.update_cluster(|_| {})
    }
}
