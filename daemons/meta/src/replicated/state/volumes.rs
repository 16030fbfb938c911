//! Volumes, and the removal of orphans, which is also how a deleted volume's tree is taken apart.

use cpfs_layout::limits;
use cpfs_layout::placement::{NDSG_XATTR, PLACEMENT_XATTR, Policy, is_name};
use cpfs_proto::{
    CreateVolume, FileKind, LayoutCopy, PERMISSION_BITS, Reap, SplitStage, VolumeName, VolumeRecord,
    VolumeSpec,
};
use rustix::io::Errno;

use super::attributes::put_xattr;
use super::{Change, Fault, Result};
use crate::replicated::store::keys::{self, Counter};

/// Bounds the time that one command holds up the others.
const ENTRIES_PER_REAP: usize = 1024;

impl Change<'_> {
    pub(super) fn create_volume(&mut self, create: &CreateVolume) -> Result {
        let spec = create.spec.clone().unwrap_or_default();
        require_name("volume", &spec.name)?;
        if spec.ndsg as usize > limits::GROUPS || spec.root_mode.is_some_and(|mode| mode > PERMISSION_BITS) {
            let reason = format!("ndsg must be at most {}, and the root's mode at most 7777", limits::GROUPS);
            return Err(Fault::Refused(Errno::INVAL, reason));
        }
        if self.rows.get(&keys::volume_id(&spec.name))?.is_some() {
            let reason = format!(
                "volume {:?} exists with other options; resize it, or choose another name",
                spec.name
            );
            let is_same = self.rows.volume_named(&spec.name)?.spec == Some(spec);
            return if is_same { Ok(()) } else { Err(Fault::Refused(Errno::EXIST, reason)) };
        }
        self.require_placeable(&spec)?;
        self.volume = self.next(Counter::Volume)?;
        self.now = create.now;
        let mut root =
            self.new_inode(create.bucket, FileKind::Directory as u32 | spec.root_mode.unwrap_or(0o755))?;
        root.links = 2;
        put_xattr(&mut root, NDSG_XATTR, (spec.ndsg > 0).then(|| spec.ndsg.to_string().into()));
        put_xattr(
            &mut root,
            PLACEMENT_XATTR,
            (!spec.placement.is_empty()).then(|| spec.placement.clone().into()),
        );
        self.save(&mut root);
        self.rows.put(keys::volume_id(&spec.name), &self.volume);
        let record =
            VolumeRecord { id: self.volume, spec: Some(spec), root: root.number, used_bytes: 0, inodes: 1 };
        self.rows.put(keys::volume(record.id), &record);
        self.set(|_| ())
    }

    /// Groups that are still Creating count, since a volume is often made along with them.
    fn require_placeable(&self, spec: &VolumeSpec) -> Result {
        let groups = self.rows.cluster()?.groups;
        let count = |pool: &str| groups.iter().filter(|group| group.pool == pool && !group.retiring).count();
        let mut needs: Vec<_> = spec.pools.iter().map(|pool| (pool.clone(), 1)).collect();
        spec.pools.iter().try_for_each(|pool| require_name("pool", pool))?;
        match Some(&spec.placement)
            .filter(|text| !text.is_empty())
            .map(|it| Policy::parse(it.as_bytes(), &spec.pools))
        {
            Some(Err(fault)) => {
                return Err(Fault::Refused(
                    Errno::INVAL,
                    format!("the placement {:?} is not valid: {fault}", spec.placement),
                ));
            }
            Some(Ok(Policy::Balanced(pools))) => needs.extend(pools),
            _ => {}
        }
        let Some((pool, copies)) = needs.into_iter().find(|(pool, copies)| count(pool) < *copies) else {
            return Ok(());
        };
        let reason =
            format!("pool {pool} has {} groups, and the volume needs {copies} there; add some", count(&pool));
        Err(Fault::Refused(Errno::NOSPC, reason))
    }

    pub(super) fn resize_volume(&mut self, spec: &VolumeSpec) -> Result {
        let mut record = self.rows.volume_named(&spec.name)?;
        record.spec.get_or_insert_default().quota_bytes = spec.quota_bytes;
        self.rows.put(keys::volume(record.id), &record);
        self.set(|_| ())
    }

    pub(super) fn delete_volume(&mut self, VolumeName { name, session }: &VolumeName) -> Result {
        let record = self.rows.volume_named(name)?;
        if let Some(session) = session
            && self.rows.get(&keys::session(*session))?.is_none_or(|session| session.volume != record.id)
        {
            return Err(Fault::Refused(
                Errno::AGAIN,
                format!("session {session} is not open on {name}; try again"),
            ));
        }
        self.drop_volume(&record)?;
        self.drop_link(self.rows.inode_in(record.id, record.root)?);
        self.set(|_| ())
    }

    pub(super) fn drop_volume(&mut self, record: &VolumeRecord) -> Result {
        for (_, session) in self.rows.scan(keys::sessions(), usize::MAX)? {
            if session.volume == record.id {
                self.close_session(session.id)?;
            }
        }
        self.rows.remove(keys::volume_id(&record.spec.clone().unwrap_or_default().name));
        self.rows.remove(keys::volume(record.id));
        if self.rows.is_sharded()? {
            self.rows.put(keys::purge(record.id), &0);
        }
        Ok(())
    }

    /// A directory goes once it is empty.
    pub(super) fn reap(&mut self, Reap { inodes, removed }: &Reap) -> Result {
        let mut allowance = ENTRIES_PER_REAP;
        for number in inodes.iter().copied() {
            let Some(volume) = self.rows.get(&keys::orphan(number))? else { continue };
            let inode = self.rows.inode_in(volume, number)?;
            if inode.is_in_transaction() {
                continue;
            } else if inode.entries > 0 || inode.split_stage() != SplitStage::None {
                for (key, entry) in self.rows.scan(keys::entries(number, 0), allowance)? {
                    self.rows.remove(key);
                    // It may be on another shard, or have been purged.
                    self.rows
                        .get(&keys::inode(entry.inode))?
                        .into_iter()
                        .for_each(|child| self.drop_link(child));
                    allowance -= 1;
                }
                if allowance == 0 {
                    continue;
                }
            }
            self.account(
                volume,
                -((inode.allocated * inode.charged_copies()) as i64),
                -i64::from(self.rows.is_local(number)),
            )?;
            self.count_file(inode.groups(), -1)?;
            for copy in inode.copies().iter().filter(|_| !inode.is_untouched()) {
                let is_removed = |group: &u32| {
                    removed.iter().any(|it| it.is_alternate == copy.is_alternate && it.groups.contains(group))
                };
                let groups = copy.groups.iter().copied().filter(|group| !is_removed(group)).collect();
                self.discard(&inode, &LayoutCopy { groups, ..copy.clone() }, u64::MAX);
            }
            self.set_behind(number, None)?;
            if inode.is(FileKind::Directory) {
                self.rows.remove(keys::directory(number));
            }
            if inode.split_stage() != SplitStage::None {
                self.rows
                    .scan(keys::changes_after(number, 0), usize::MAX)?
                    .into_iter()
                    .for_each(|(key, _)| self.rows.remove(key));
                self.rows.remove(keys::split(number));
            }
            self.rows.remove(keys::inode(number));
            self.rows.remove(keys::orphan(number));
            self.rows.remove(keys::volatile(number));
        }
        // Nobody holds any of them.
        self.outcome.changed.clear();
        Ok(())
    }
}

pub(super) fn require_name(what: &str, name: &str) -> Result {
    if is_name(name) {
        return Ok(());
    }
    let rule = "use 1 to 253 letters, digits, `.`, `_` and `-`, the first a letter or a digit";
    Err(Fault::Refused(Errno::INVAL, format!("{name:?} is not a {what} name; {rule}")))
}
