//! The list of shards, and how the others follow shard 0's groups, settings and volumes.

use cpfs_layout::limits;
use cpfs_proto::{
    Adopt, ClusterRecord, FileKind, Inode, ShardAnswered, ShardList, ShardRecord, VolumeRecord,
};
use rustix::io::Errno;

use super::{Change, Fault, RESTORED_SHARD, Result, require};
use crate::replicated::store::keys;

const INODES_PER_PURGE: usize = 1024;

impl Change<'_> {
    pub(super) fn set_shards(&mut self, list: &ShardList) -> Result {
        let count = list.shards.len() + 1;
        let cluster = self.rows.cluster()?;
        let refuse = |reason| Err(Fault::Refused(Errno::INVAL, reason));
        if !count.is_power_of_two() || count > limits::SHARDS {
            return refuse(format!(
                "there cannot be {count} shards; choose a power of two up to {}",
                limits::SHARDS
            ));
        } else if count < cluster.shard_count() as usize {
            return refuse(format!("there are {} shards, and none can be removed", cluster.shard_count()));
        }
        let uuids =
            cluster.shards.iter().map(|shard| shard.uuid.clone()).chain(std::iter::repeat(String::new()));
        let shards = list
            .shards
            .iter()
            .zip(uuids)
            .map(|(it, uuid)| ShardRecord { addresses: it.addresses.clone(), uuid });
        let shards: Vec<_> = shards.collect();
        if shards == cluster.shards { Ok(()) } else { self.set(|cluster| cluster.shards = shards) }
    }

    pub(super) fn shard_answered(&mut self, answered: &ShardAnswered) -> Result {
        self.set(|cluster| {
            let shard = cluster
                .shards
                .get_mut((answered.shard as usize).wrapping_sub(1))
                .filter(|it| ["", RESTORED_SHARD].contains(&&*it.uuid));
            shard.into_iter().for_each(|shard| shard.uuid.clone_from(&answered.uuid));
        })?;
        if self.rows.cluster()?.shard_count() > 1 {
            self.rows.put(keys::sharded(), &());
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, adopt: &Adopt) -> Result {
        let old = self.rows.cluster()?;
        let new = adopt.cluster.clone().unwrap_or_default();
        if !old.uuid.is_empty() && (&old.uuid, old.lineage) != (&new.uuid, new.lineage) {
            let reason = "it is of another cluster or another backup than shard 0; restore every shard from the same one";
            return Err(Fault::Refused(Errno::PERM, reason.to_owned()));
        } else if new.version <= old.version {
            return Ok(());
        }
        // Another shard may have had this number between the backup and the restore.
        if old.uuid.is_empty() && new.lineage != 0 {
            self.skip_numbers(adopt.random)?;
        }
        // Each shard scrubs its own files.
        self.rows.put(keys::cluster(), &ClusterRecord { scrub: old.scrub, ..new.clone() });
        for (_, record) in self.rows.scan(keys::volumes(), usize::MAX)? {
            if adopt.volumes.binary_search_by_key(&record.id, |volume| volume.id).is_err() {
                self.drop_volume(&record)?;
            }
        }
        for volume in &adopt.volumes {
            let own = self.rows.get(&keys::volume(volume.id))?;
            if own.as_ref().is_none_or(|own| own.spec != volume.spec) {
                let VolumeRecord { used_bytes, inodes, .. } = own.unwrap_or_default();
                self.rows
                    .put(keys::volume(volume.id), &VolumeRecord { used_bytes, inodes, ..volume.clone() });
                self.rows.put(keys::volume_id(&volume.spec.clone().unwrap_or_default().name), &volume.id);
            }
        }
        let is_known = |id, epoch| old.groups.iter().any(|group| (group.id, group.epoch) == (id, epoch));
        let mut lossy =
            new.groups.iter().filter(|group| !group.lost.is_empty() && !is_known(group.id, group.epoch));
        lossy.try_for_each(|group| self.cut_off_writers(group.id))
    }

    /// No name here need lead to a deleted volume's inodes, so they are looked for one by one.
    pub(super) fn purge(&mut self, volume: u64) -> Result {
        let from = self.rows.get(&keys::purge(volume))?.ok_or(Errno::NOENT)?;
        let constructions =
            if from == 0 { self.rows.scan(keys::constructions(), usize::MAX)? } else { Vec::new() };
        for (key, construction) in constructions.into_iter().filter(|(_, it)| it.volume == volume) {
            let number = key.number(0);
            let mode = FileKind::Directory as u32;
            require(self.rows.get(&keys::inode(number))?.is_none(), Errno::AGAIN)?;
            self.rows.remove(key);
            self.drop_link(Inode { number, volume, mode, entries: construction.entries, ..Inode::default() });
        }
        let page = self.rows.scan(keys::inodes(from), INODES_PER_PURGE)?;
        match page.get(INODES_PER_PURGE - 1) {
            Some((_, last)) => self.rows.put(keys::purge(volume), &last.number),
            None => self.rows.remove(keys::purge(volume)),
        }
        for (_, inode) in page.into_iter().filter(|(_, inode)| inode.volume == volume) {
            require(!inode.is_in_transaction(), Errno::AGAIN)?;
            self.drop_link(Inode { links: 0, ..inode });
        }
        Ok(())
    }
}
