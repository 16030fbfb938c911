//! Volumes, and the removal of orphans, which is also how a deleted volume's tree is taken apart.

use cpfs_layout::limits;
use cpfs_layout::placement::NDSG_XATTR;
use cpfs_proto::{CreateVolume, FileKind, PERMISSION_BITS, VolumeRecord, VolumeSpec};
use rustix::io::Errno;

use super::attributes::put_xattr;
use super::{Change, Fault, Result};
use crate::store::keys::{self, Counter};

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
        (self.volume, self.now) = (self.next(Counter::Volume)?, create.now);
        let mut root =
            self.new_inode(create.bucket, FileKind::Directory as u32 | spec.root_mode.unwrap_or(0o755))?;
        root.links = 2;
        put_xattr(&mut root, NDSG_XATTR, (spec.ndsg > 0).then(|| spec.ndsg.to_string().into()));
        self.save(&mut root);
        self.rows.put(keys::volume_id(&spec.name), &self.volume);
        let record =
            VolumeRecord { id: self.volume, spec: Some(spec), root: root.number, used_bytes: 0, inodes: 1 };
        self.rows.put(keys::volume(record.id), &record);
        Ok(())
    }

    pub(super) fn resize_volume(&mut self, spec: &VolumeSpec) -> Result {
        let mut record = self.rows.volume_named(&spec.name)?;
        record.spec.get_or_insert_default().quota_bytes = spec.quota_bytes;
        self.rows.put(keys::volume(record.id), &record);
        Ok(())
    }

    pub(super) fn delete_volume(&mut self, name: &str) -> Result {
        let record = self.rows.volume_named(name)?;
        for (_, session) in self.rows.scan(keys::sessions(), usize::MAX)? {
            if session.volume == record.id {
                self.close_session(session.id)?;
            }
        }
        self.rows.remove(keys::volume_id(name));
        self.rows.remove(keys::volume(record.id));
        self.drop_link(self.rows.inode_in(record.id, record.root)?);
        Ok(())
    }

    /// Files among these are already gone from the data servers. A directory goes once it is empty.
    pub(super) fn reap(&mut self, inodes: &[u64]) -> Result {
        let mut allowance = ENTRIES_PER_REAP;
        for number in inodes.iter().copied() {
            let Some(volume) = self.rows.get(&keys::orphan(number))? else { continue };
            let inode = self.rows.inode_in(volume, number)?;
            if inode.entries > 0 {
                for (key, entry) in self.rows.scan(keys::entries(number, 0), allowance)? {
                    self.rows.remove(key);
                    self.drop_link(self.rows.inode_in(volume, entry.inode)?);
                    allowance -= 1;
                }
                if allowance == 0 {
                    continue;
                }
            }
            self.account(volume, -(inode.allocated as i64), -1)?;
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
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.len() <= 253
        && name.bytes().all(is_allowed)
    {
        return Ok(());
    }
    let rule = "use 1 to 253 letters, digits, `.`, `_` and `-`, the first a letter or a digit";
    Err(Fault::Refused(Errno::INVAL, format!("{name:?} is not a {what} name; {rule}")))
}
