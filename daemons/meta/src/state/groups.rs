//! The cluster record: its groups and its settings.

use cpfs_layout::limits;
use cpfs_proto::{AddGroup, ClusterRecord, Found, GroupRecord, Roster, SetRoster};
use rustix::io::Errno;

use super::volumes::require_name;
use super::{Change, Fault, Result};
use crate::store::keys;

const DEFAULT_POOL: &str = "default";

impl Change<'_> {
    /// Every new leader proposes this, and only the first has any effect.
    pub(super) fn found(&mut self, found: &Found) -> Result {
        if self.rows.get(&keys::cluster())?.is_some() {
            return Ok(());
        }
        self.edit_cluster(|cluster| {
            (cluster.hash_key_low, cluster.hash_key_high) = (found.hash_key_low, found.hash_key_high);
            push_group(cluster, &found.group_uuid).map(drop)
        })
    }

    pub(super) fn add_group(&mut self, add: &AddGroup) -> Result {
        let request = add.request.clone().unwrap_or_default();
        let pool = if request.pool.is_empty() { DEFAULT_POOL.to_owned() } else { request.pool };
        require_name("pool", &pool)?;
        if !(1..=512).contains(&request.name.len()) {
            return Err(Fault::Refused(Errno::INVAL, "a group's name must have 1 to 512 bytes".to_owned()));
        }
        let id = self.edit_cluster(|cluster| {
            if let Some(group) = cluster.groups.iter().find(|group| group.name == request.name) {
                return Ok(group.id);
            }
            let vacant =
                cluster.groups.iter().position(|group| group.name.is_empty() && group.disks.is_empty());
            let group = match vacant {
                Some(index) => &mut cluster.groups[index],
                None => push_group(cluster, &add.uuid)?,
            };
            (group.name, group.pool) = (request.name, pool);
            Ok(group.id)
        })?;
        self.outcome.subject = id.into();
        Ok(())
    }

    pub(super) fn remove_group(&mut self, id: u32) -> Result {
        self.edit_cluster(|cluster| remove_group(cluster, id))
    }

    pub(super) fn set_group_count(&mut self, uuids: &[String]) -> Result {
        self.edit_cluster(|cluster| {
            while let Some(last) = cluster.groups.last().filter(|_| cluster.groups.len() > uuids.len()) {
                remove_group(cluster, last.id)?;
            }
            uuids[cluster.groups.len()..].iter().try_for_each(|uuid| push_group(cluster, uuid).map(drop))
        })
    }

    pub(super) fn set(&mut self, set: impl FnOnce(&mut ClusterRecord)) -> Result {
        self.edit_cluster(|cluster| {
            set(cluster);
            Ok(())
        })
    }

    pub(super) fn set_roster(&mut self, set: &SetRoster) -> Result {
        let Roster { epoch, disks, absence, lost } = set.roster.clone().unwrap_or_default();
        let accepts_loss = !lost.is_empty();
        let id = self.edit_cluster(|cluster| {
            let group = cluster
                .groups
                .iter_mut()
                .find(|it| (&it.uuid, it.epoch) == (&set.group_uuid, set.from_epoch));
            let group = group
                .ok_or_else(|| Fault::Refused(Errno::AGAIN, "the group has changed; try again".to_owned()))?;
            *group = GroupRecord { epoch, disks, absence, lost, restored: false, ..group.clone() };
            Ok(group.id)
        })?;
        // What their writers were told is durable may be gone, so they must not carry on.
        for (key, ()) in
            if accepts_loss { self.rows.scan(keys::volatiles(), usize::MAX)? } else { Vec::new() }
        {
            if let Some(mut inode) =
                self.rows.get(&keys::inode(key.number(0)))?.filter(|it| it.groups().any(|own| own == id))
            {
                inode.writers.clone().into_iter().for_each(|writer| self.lose_writer(&mut inode, writer));
            }
        }
        Ok(())
    }

    fn edit_cluster<T>(&mut self, edit: impl FnOnce(&mut ClusterRecord) -> Result<T>) -> Result<T> {
        let mut cluster = self.rows.cluster()?;
        let answer = edit(&mut cluster)?;
        self.rows.put(keys::cluster(), &cluster);
        Ok(answer)
    }
}

/// A removed group's number may come again; its UUID keeps its old disks out.
fn push_group<'a>(cluster: &'a mut ClusterRecord, uuid: &str) -> Result<&'a mut GroupRecord> {
    let count = cluster.groups.len();
    if count >= limits::GROUPS {
        return Err(Fault::Refused(
            Errno::INVAL,
            format!("a cluster can have at most {} groups", limits::GROUPS),
        ));
    }
    let id = cluster.groups.last().map_or(0, |last| last.id + 1);
    let (uuid, pool) = (uuid.to_owned(), DEFAULT_POOL.to_owned());
    cluster.groups.push(GroupRecord { id, uuid, pool, epoch: 1, ..GroupRecord::default() });
    Ok(&mut cluster.groups[count])
}

fn remove_group(cluster: &mut ClusterRecord, id: u32) -> Result {
    let Some(index) = cluster.groups.iter().position(|group| group.id == id) else {
        return Err(Fault::Refused(Errno::NOENT, format!("there is no group {id}; see `cpfs group list`")));
    };
    if !cluster.groups.remove(index).disks.is_empty() {
        let reason =
            format!("group {id} has been created and may hold data; only a Creating group can be removed");
        return Err(Fault::Refused(Errno::BUSY, reason));
    }
    Ok(())
}
