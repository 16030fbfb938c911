//! The groups of data servers, in the cluster record.
//!
//! - A group is *created* once it has a roster of disks. Until then it is Creating, and can hold no data.
//! - A *retiring* group is being drained.
//! - A *closed* group is being removed. It has no files, and can be given none.

use cpfs_layout::levels::ERASURE_CODES;
use cpfs_layout::limits;
use cpfs_proto::{
    AddGroup, ClusterRecord, ErasureCode, GroupDomains, GroupRecord, GroupSize, Retirement, Retry, Roster,
    SetRoster,
};
use rustix::io::Errno;

use super::volumes::require_name;
use super::{Applier, Fault, Result, require, writers};
use crate::replicated::store::keys;

const DEFAULT_POOL: &str = "default";
const DOMAIN_BYTES: usize = 256;

impl Applier<'_> {
    /// Names a group, unless one has that name already. A Creating group with no name is taken before a new
    /// one.
    pub(super) fn add_group(&mut self, add: &AddGroup) -> Result {
        let request = add.request.clone().unwrap_or_default();
        let pool = if request.pool.is_empty() { DEFAULT_POOL.to_owned() } else { request.pool };
        require_name("pool", &pool)?;
        if !(1..=512).contains(&request.name.len()) {
            return Err(Fault::refused(Errno::INVAL, "a group's name must have 1 to 512 bytes"));
        }
        let code = ErasureCode::read(request.code)
            .map_err(|error| Fault::Refused(Errno::INVAL, error.to_string()))?;
        let id = self.try_update_cluster(|cluster| {
            if let Some(group) = cluster.groups.iter().find(|group| group.name == request.name) {
                if group.code() != code {
                    let reason = format!(
                        "group {} has the code {}, which cannot change; add a group with {code}, and drain this one",
                        group.id,
                        group.code()
                    );
                    return Err(Fault::Refused(Errno::INVAL, reason));
                }
                return Ok(group.id);
            }
            let vacant = cluster.groups.iter().position(|group| group.name.is_empty() && !is_created(group));
            let group = match vacant {
                Some(index) => &mut cluster.groups[index],
                None => push_group(cluster, &add.uuid)?,
            };
            group.name = request.name;
            group.pool = pool;
            if group.code() != code {
                // Its servers may have a roster with the old code already.
                group.code = ErasureCode::of(code);
                group.epoch += 1;
                group.domains.clear();
            }
            Ok(group.id)
        })?;
        self.outcome.subject = id.into();
        Ok(())
    }

    /// Adds or removes groups at the end of the list, until there is one for each UUID.
    pub(super) fn set_group_count(&mut self, uuids: &[String]) -> Result {
        self.try_update_cluster(|cluster| {
            while cluster.groups.len() > uuids.len()
                && let Some(last) = cluster.groups.last()
            {
                remove_uncreated(cluster, last.id)?;
            }
            for uuid in &uuids[cluster.groups.len()..] {
                push_group(cluster, uuid)?;
            }
            Ok(())
        })
    }

    /// With several shards, only a transaction can tell that a created group is empty, so this fails with
    /// EXDEV.
    pub(super) fn remove_group(&mut self, id: u32) -> Result {
        if !self.rows.cluster()?.groups.iter().any(|group| group.id == id && is_created(group)) {
            return self.try_update_cluster(|cluster| remove_uncreated(cluster, id));
        }
        self.require_removable_group(id)?;
        require(!self.rows.is_sharded()?, Errno::XDEV)?;
        self.close_group(id);
        self.forget_group(id)
    }

    /// Every shard checks that it has no files there. Only shard 0 checks the rest.
    pub(super) fn require_removable_group(&self, id: u32) -> Result {
        let cluster = self.rows.cluster()?;
        let files = self.rows.get(&keys::group_files(id))?.unwrap_or(0);
        let is_root = self.rows.shard == 0;
        let reason = if files == keys::GROUP_CLOSED {
            format!("group {id} is being removed already")
        } else if is_root && !cluster.groups.iter().any(|group| group.id == id && group.retiring) {
            advice_to_drain(id)
        } else if files > 0 {
            format!("group {id} still has files; wait for `cpfs group drain {id}`")
        } else if is_root && !cluster.groups.iter().any(|group| is_created(group) && !group.retiring) {
            format!("group {id} is the last one; add another first")
        } else if is_root && cluster.restored {
            "the metadata came from a backup; run `cpfs fsck --repair` first".to_owned()
        } else {
            return Ok(());
        };
        Err(Fault::Refused(Errno::BUSY, reason))
    }

    pub(super) fn close_group(&mut self, id: u32) {
        self.rows.put(keys::group_files(id), &keys::GROUP_CLOSED);
    }

    /// Undoes `close_group`, when the removal is given up.
    pub(super) fn reopen_group(&mut self, id: u32) {
        self.rows.put(keys::group_files(id), &0);
    }

    /// Drops a created group from the record. Its number is never given again.
    pub(super) fn forget_group(&mut self, id: u32) -> Result {
        self.update_cluster(|cluster| {
            cluster.groups.retain(|group| group.id != id);
            cluster.least_new_group = cluster.least_new_group.max(id + 1);
        })
    }

    pub(super) fn set_retiring(&mut self, &Retirement { group: id, retiring }: &Retirement) -> Result {
        self.try_update_cluster(|cluster| {
            let group = cluster.groups.iter_mut().find(|group| group.id == id).ok_or_else(|| no_group(id))?;
            group.retiring = retiring;
            Ok(())
        })
    }

    pub(super) fn set_domains(&mut self, &GroupDomains { group: id, ref domains }: &GroupDomains) -> Result {
        self.try_update_cluster(|cluster| {
            let group = cluster.groups.iter_mut().find(|group| group.id == id).ok_or_else(|| no_group(id))?;
            let servers = group.code().servers();
            if domains.len() != servers
                || !domains.iter().all(|domain| (1..=DOMAIN_BYTES).contains(&domain.len()))
            {
                let reason =
                    format!("group {id} needs {servers} failure domains, of 1 to {DOMAIN_BYTES} bytes each");
                return Err(Fault::Refused(Errno::INVAL, reason));
            }
            group.domains.clone_from(domains);
            Ok(())
        })
    }

    pub(super) fn set_group_size(&mut self, size: &GroupSize) -> Result {
        self.update_cluster(|cluster| {
            if let Some(group) = cluster.groups.iter_mut().find(|group| group.uuid == size.group_uuid) {
                group.size_bytes = size.size_bytes;
            }
        })
    }

    /// Changes each group's count of files.
    ///
    /// A layout may have been drawn before one of its groups was closed. It is refused, and is then drawn
    /// again.
    pub(super) fn count_file(&mut self, groups: impl Iterator<Item = u32>, change: i64) -> Result {
        for group in groups {
            let files = self.rows.get(&keys::group_files(group))?.unwrap_or(0);
            require(files != keys::GROUP_CLOSED, Retry::Overtaken)?;
            self.rows.put(keys::group_files(group), &files.saturating_add_signed(change));
        }
        Ok(())
    }

    /// The code of a new copy on these groups. This shard may not have heard of a new group yet.
    pub(super) fn code_of(&self, groups: &[u32]) -> Result<Option<ErasureCode>> {
        if !ERASURE_CODES.is_in(self.rows.level()?) {
            return Ok(None);
        }
        let cluster = self.rows.cluster()?;
        let code = |id: &u32| cluster.groups.iter().find(|group| group.id == *id).map(|group| group.code);
        let codes: Vec<_> = groups.iter().map(code).collect::<Option<_>>().ok_or(Retry::Overtaken)?;
        if codes.windows(2).any(|pair| pair[0] != pair[1]) {
            return Err(Fault::refused(Errno::INVAL, "one of its copies would have two erasure codes"));
        }
        Ok(codes.first().copied().flatten())
    }

    pub(super) fn set_roster(&mut self, set: &SetRoster) -> Result {
        let Roster { epoch, disks, absence, lost, more_absences, .. } =
            set.roster.clone().unwrap_or_default();
        let accepts_loss = !lost.is_empty();
        let is_as_planned =
            |group: &&mut GroupRecord| group.uuid == set.group_uuid && group.epoch == set.from_epoch;
        let id = self.try_update_cluster(|cluster| {
            let Some(group) = cluster.groups.iter_mut().find(is_as_planned) else {
                return Err(Fault::Retry(Retry::Overtaken, "the group has changed; try again".to_owned()));
            };
            group.epoch = epoch;
            group.disks = disks;
            group.absence = absence;
            group.more_absences = more_absences;
            group.lost = lost;
            group.restored = false;
            if accepts_loss && cluster.restored {
                cluster.lossy_groups.push(group.id);
            }
            Ok(group.id)
        })?;
        tracing::debug!(group = id, epoch, accepts_loss, "a group has a new roster");
        if accepts_loss {
            self.cut_off_writers(id)?;
        }
        Ok(())
    }

    /// Ends the write leases of the files on a group that has lost data, unless they have a sound copy
    /// elsewhere.
    ///
    /// What their writers were told is durable may be gone, so those must not carry on.
    pub(super) fn cut_off_writers(&mut self, group: u32) -> Result {
        for (key, ()) in self.rows.scan(keys::volatiles(), usize::MAX)? {
            if let Some(mut inode) = self.rows.get(&keys::inode(key.inode()))?
                && inode.groups().any(|own| own == group)
                && !self.has_sound_copy(inode.copies())?
            {
                let cut_off: Vec<_> = writers::of(&inode).collect();
                for writer in cut_off {
                    self.lose_writer(&mut inode, writer);
                }
            }
        }
        Ok(())
    }
}

pub(super) fn is_created(group: &GroupRecord) -> bool {
    !group.disks.is_empty()
}

/// Adds a Creating group. Such a group's number may come again after its removal; its UUID keeps its old
/// disks out.
pub(super) fn push_group<'a>(cluster: &'a mut ClusterRecord, uuid: &str) -> Result<&'a mut GroupRecord> {
    let count = cluster.groups.len();
    if count >= limits::GROUPS {
        let reason = format!("a cluster can have at most {} groups", limits::GROUPS);
        return Err(Fault::Refused(Errno::INVAL, reason));
    }
    let id = cluster.groups.last().map_or(0, |last| last.id + 1).max(cluster.least_new_group);
    let uuid = uuid.to_owned();
    let pool = DEFAULT_POOL.to_owned();
    cluster.groups.push(GroupRecord { id, uuid, pool, epoch: 1, ..GroupRecord::default() });
    Ok(&mut cluster.groups[count])
}

fn remove_uncreated(cluster: &mut ClusterRecord, id: u32) -> Result {
    let index = cluster.groups.iter().position(|group| group.id == id).ok_or_else(|| no_group(id))?;
    if is_created(&cluster.groups[index]) {
        return Err(Fault::Refused(Errno::BUSY, advice_to_drain(id)));
    }
    cluster.groups.remove(index);
    Ok(())
}

fn no_group(id: u32) -> Fault {
    Fault::Refused(Errno::NOENT, format!("there is no group {id}; see `cpfs group list`"))
}

fn advice_to_drain(id: u32) -> String {
    format!("group {id} has been created and may hold data; run `cpfs group drain {id}` first")
}
