//! The cluster record: its groups and its settings.

use cpfs_layout::limits;
use cpfs_proto::{AddGroup, ClusterRecord, Found, GroupRecord, GroupSize, Retirement, Roster, SetRoster};
use rustix::io::Errno;

use super::volumes::require_name;
use super::{Change, Fault, Result, require};
use crate::replicated::store::keys;

const DEFAULT_POOL: &str = "default";

impl Change<'_> {
    /// Every new leader proposes this, and only shard 0's first has any effect.
    pub(super) fn found(&mut self, found: &Found) -> Result {
        if self.rows.shard != 0 || self.rows.get(&keys::cluster())?.is_some() {
            return Ok(());
        }
        self.edit_cluster(|cluster| {
            cluster.hash_key_low = found.hash_key_low;
            cluster.hash_key_high = found.hash_key_high;
            cluster.uuid = found.cluster.clone();
            cluster.token_key = found.token_key.clone();
            push_group(cluster, &found.group_uuid).map(drop)
        })?;
        self.raise_level(found.level)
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
            group.name = request.name;
            group.pool = pool;
            Ok(group.id)
        })?;
        self.outcome.subject = id.into();
        Ok(())
    }

    /// With several shards, only a transaction can tell that a created group is empty.
    pub(super) fn remove_group(&mut self, id: u32) -> Result {
        let is_created =
            self.rows.cluster()?.groups.iter().any(|group| group.id == id && !group.disks.is_empty());
        if !is_created {
            return self.edit_cluster(|cluster| remove_group(cluster, id));
        }
        self.require_removable_group(id)?;
        require(!self.rows.is_sharded()?, Errno::XDEV)?;
        self.set_group_closed(id, true);
        self.forget_group(id)
    }

    pub(super) fn require_removable_group(&self, id: u32) -> Result {
        let cluster = self.rows.cluster()?;
        let files = self.rows.get(&keys::group_files(id))?.unwrap_or(0);
        let reason = if files == keys::GROUP_CLOSED {
            format!("group {id} is being removed already")
        } else if self.rows.shard == 0 && !cluster.groups.iter().any(|group| group.id == id && group.retiring)
        {
            format!("group {id} has been created and may hold data; run `cpfs group drain {id}` first")
        } else if files > 0 {
            format!("group {id} still has files; wait for `cpfs group drain {id}`")
        } else if self.rows.shard != 0 {
            return Ok(());
        } else if !cluster.groups.iter().any(|group| !group.disks.is_empty() && !group.retiring) {
            format!("group {id} is the last one; add another first")
        } else if cluster.restored {
            "the metadata came from a backup; run `cpfs fsck --repair` first".to_owned()
        } else {
            return Ok(());
        };
        Err(Fault::Refused(Errno::BUSY, reason))
    }

    /// A closed group has no files, and can be given none.
    pub(super) fn set_group_closed(&mut self, id: u32, is_closed: bool) {
        self.rows.put(keys::group_files(id), &if is_closed { keys::GROUP_CLOSED } else { 0 });
    }

    pub(super) fn forget_group(&mut self, id: u32) -> Result {
        self.set(|cluster| {
            cluster.groups.retain(|group| group.id != id);
            cluster.least_new_group = cluster.least_new_group.max(id + 1);
        })
    }

    pub(super) fn set_retiring(&mut self, &Retirement { group: id, retiring }: &Retirement) -> Result {
        self.edit_cluster(|cluster| {
            cluster.groups.iter_mut().find(|group| group.id == id).ok_or_else(|| no_group(id))?.retiring =
                retiring;
            Ok(())
        })
    }

    pub(super) fn set_group_size(&mut self, size: &GroupSize) -> Result {
        self.set(|cluster| {
            let group = cluster.groups.iter_mut().find(|group| group.uuid == size.group_uuid);
            group.into_iter().for_each(|group| group.size_bytes = size.size_bytes);
        })
    }

    /// A layout may have been drawn before one of its groups was removed, and is then drawn again.
    pub(super) fn count_file(&mut self, groups: impl Iterator<Item = u32>, change: i64) -> Result {
        for group in groups {
            let files = self.rows.get(&keys::group_files(group))?.unwrap_or(0);
            require(files != keys::GROUP_CLOSED, Errno::AGAIN)?;
            self.rows.put(keys::group_files(group), &files.saturating_add_signed(change));
        }
        Ok(())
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
            let id = group.id;
            cluster.lossy_groups.extend((accepts_loss && cluster.restored).then_some(id));
            Ok(id)
        })?;
        if accepts_loss { self.cut_off_writers(id) } else { Ok(()) }
    }

    /// Of a group that has lost data. What they were told is durable may be gone, so they must not carry on.
    pub(super) fn cut_off_writers(&mut self, group: u32) -> Result {
        for (key, ()) in self.rows.scan(keys::volatiles(), usize::MAX)? {
            if let Some(mut inode) =
                self.rows.get(&keys::inode(key.number(0)))?.filter(|it| it.groups().any(|own| own == group))
                && !self.has_sound_copy(inode.copies())?
            {
                inode.writers.clone().into_iter().for_each(|writer| self.lose_writer(&mut inode, writer));
            }
        }
        Ok(())
    }

    fn edit_cluster<T>(&mut self, edit: impl FnOnce(&mut ClusterRecord) -> Result<T>) -> Result<T> {
        let mut cluster = self.rows.cluster()?;
        let answer = edit(&mut cluster)?;
        cluster.version += u64::from(self.rows.shard == 0);
        self.rows.put(keys::cluster(), &cluster);
        Ok(answer)
    }
}

/// A Creating group's number may come again after its removal; its UUID keeps its old disks out.
fn push_group<'a>(cluster: &'a mut ClusterRecord, uuid: &str) -> Result<&'a mut GroupRecord> {
    let count = cluster.groups.len();
    if count >= limits::GROUPS {
        return Err(Fault::Refused(
            Errno::INVAL,
            format!("a cluster can have at most {} groups", limits::GROUPS),
        ));
    }
    let id = cluster.groups.last().map_or(0, |last| last.id + 1).max(cluster.least_new_group);
    let uuid = uuid.to_owned();
    let pool = DEFAULT_POOL.to_owned();
    cluster.groups.push(GroupRecord { id, uuid, pool, epoch: 1, ..GroupRecord::default() });
    Ok(&mut cluster.groups[count])
}

fn no_group(id: u32) -> Fault {
    Fault::Refused(Errno::NOENT, format!("there is no group {id}; see `cpfs group list`"))
}

fn remove_group(cluster: &mut ClusterRecord, id: u32) -> Result {
    let index = cluster.groups.iter().position(|group| group.id == id).ok_or_else(|| no_group(id))?;
    if !cluster.groups.remove(index).disks.is_empty() {
        let reason =
            format!("group {id} has been created and may hold data; run `cpfs group drain {id}` first");
        return Err(Fault::Refused(Errno::BUSY, reason));
    }
    Ok(())
}
