//! Creating, resizing and deleting volumes. A deleted volume's inodes become orphans, and go as those do.

use cpfs_layout::placement::{NDSG_XATTR, PLACEMENT_XATTR, Policy, is_name};
use cpfs_layout::{SessionNumber, VolumeNumber, limits};
use cpfs_proto::{
    CreateVolume, FileKind, Inode, PERMISSION_BITS, Retry, VolumeName, VolumeRecord, VolumeSpec,
};
use rustix::io::Errno;

use super::attributes::put_xattr;
use super::{Applier, Fault, Result};
use crate::replicated::store::keys::{self, Counter};

impl Applier<'_> {
    /// It succeeds, and changes nothing, if the volume exists with the same options.
    pub(super) fn create_volume(&mut self, create: &CreateVolume) -> Result {
        let spec = create.spec.clone().unwrap_or_default();
        require_name("volume", &spec.name)?;
        if spec.ndsg as usize > limits::GROUPS || spec.root_mode.is_some_and(|mode| mode > PERMISSION_BITS) {
            let reason = format!("ndsg must be at most {}, and the root's mode at most 7777", limits::GROUPS);
            return Err(Fault::Refused(Errno::INVAL, reason));
        }
        if self.rows.get(&keys::volume_id(&spec.name))?.is_some() {
            if self.rows.volume_named(&spec.name)?.spec.as_ref() == Some(&spec) {
                return Ok(());
            }
            let reason = format!(
                "volume {:?} exists with other options; resize it, or choose another name",
                spec.name
            );
            return Err(Fault::Refused(Errno::EXIST, reason));
        }
        self.require_placeable(&spec)?;
        self.volume = VolumeNumber(self.next_number(Counter::Volume)?);
        self.now = create.now;
        let root = self.make_root(&spec, create.bucket)?;
        self.rows.put(keys::volume_id(&spec.name), &self.volume.0);
        let record =
            VolumeRecord { id: self.volume.0, spec: Some(spec), root: root.number, used_bytes: 0, inodes: 1 };
        self.rows.put(keys::volume(self.volume), &record);
        self.raise_cluster_version()
    }

    fn make_root(&mut self, spec: &VolumeSpec, bucket: u32) -> Result<Inode> {
        let mut root =
            self.new_inode(bucket, FileKind::Directory as u32 | spec.root_mode.unwrap_or(0o755))?;
        root.links = 2;
        if spec.ndsg > 0 {
            put_xattr(&mut root, NDSG_XATTR, Some(spec.ndsg.to_string().into()));
        }
        if !spec.placement.is_empty() {
            put_xattr(&mut root, PLACEMENT_XATTR, Some(spec.placement.clone().into()));
        }
        self.save(&mut root);
        Ok(root)
    }

    /// Checks that each of a new volume's pools has a group for each copy that is to be there.
    ///
    /// Groups that are still Creating count, since a volume is often made along with them.
    fn require_placeable(&self, spec: &VolumeSpec) -> Result {
        let groups = self.rows.cluster()?.groups;
        let mut needs = Vec::new();
        for pool in &spec.pools {
            require_name("pool", pool)?;
            needs.push((pool.clone(), 1));
        }
        if !spec.placement.is_empty() {
            match Policy::parse(spec.placement.as_bytes(), &spec.pools) {
                Ok(Policy::Balanced(pools)) => needs.extend(pools),
                Ok(_) => {}
                Err(fault) => {
                    let reason = format!("the placement {:?} is not valid: {fault}", spec.placement);
                    return Err(Fault::Refused(Errno::INVAL, reason));
                }
            }
        }
        for (pool, copies) in needs {
            let count = groups.iter().filter(|group| group.pool == pool && !group.retiring).count();
            if count < copies {
                let reason =
                    format!("pool {pool} has {count} groups, and the volume needs {copies} there; add some");
                return Err(Fault::Refused(Errno::NOSPC, reason));
            }
        }
        Ok(())
    }

    pub(super) fn resize_volume(&mut self, spec: &VolumeSpec) -> Result {
        let mut record = self.rows.volume_named(&spec.name)?;
        record.spec.get_or_insert_default().quota_bytes = spec.quota_bytes;
        self.rows.put(keys::volume(record.id()), &record);
        self.raise_cluster_version()
    }

    /// If the command names a session, that must still be open on the volume.
    pub(super) fn delete_volume(&mut self, VolumeName { name, session }: &VolumeName) -> Result {
        let record = self.rows.volume_named(name)?;
        if let Some(session) = session.map(SessionNumber)
            && self.rows.get(&keys::session(session))?.is_none_or(|open| open.volume() != record.id())
        {
            let reason = format!("session {session} is not open on {name}; try again");
            return Err(Fault::Retry(Retry::Overtaken, reason));
        }
        self.drop_volume(&record)?;
        self.drop_link(self.rows.inode_in(record.id(), record.root())?);
        self.raise_cluster_version()
    }

    /// Ends a volume's sessions and removes its record, as each shard does.
    pub(super) fn drop_volume(&mut self, record: &VolumeRecord) -> Result {
        for (_, session) in self.rows.scan(keys::sessions(), usize::MAX)? {
            if session.volume() == record.id() {
                self.close_session(session.id())?;
            }
        }
        self.rows.remove(keys::volume_id(name_of(record)));
        self.rows.remove(keys::volume(record.id()));
        if self.rows.is_sharded()? {
            self.rows.put(keys::purge(record.id()), &0);
        }
        Ok(())
    }
}

pub(super) fn name_of(volume: &VolumeRecord) -> &str {
    volume.spec.as_ref().map_or("", |spec| &spec.name)
}

/// `what` is the kind of thing that is named, for the message.
pub(super) fn require_name(what: &str, name: &str) -> Result {
    if is_name(name) {
        return Ok(());
    }
    let rule = "use 1 to 253 letters, digits, `.`, `_` and `-`, the first a letter or a digit";
    Err(Fault::Refused(Errno::INVAL, format!("{name:?} is not a {what} name; {rule}")))
}
