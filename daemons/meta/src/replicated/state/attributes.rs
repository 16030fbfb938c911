//! Attributes and extended attributes.

use bytes::Bytes;
use cpfs_layout::limits;
use cpfs_proto::{FileKind, Inode, PERMISSION_BITS, SETGID, SetAttributes, SetXattr, Xattr};
use rustix::io::Errno;

use super::{Change, Result, acl, require};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

impl Change<'_> {
    pub(super) fn set_attributes(&mut self, set: &SetAttributes) -> Result {
        let mut inode = self.inode(set.inode)?;
        if let Some(mtime) = set.mtime.or(set.size.and(self.now)) {
            self.require_no_other_writer(&inode)?;
            (inode.mtime, inode.mtime_set_at) = (Some(mtime), self.now.filter(|_| inode.is(FileKind::File)));
        }
        if let Some(size) = set.size {
            self.resize(&mut inode, size)?;
        }
        if let Some(mode) = set.mode {
            inode.mode = inode.mode & !PERMISSION_BITS | mode & PERMISSION_BITS;
            acl::follow_mode(&mut inode)?;
        }
        (inode.uid, inode.gid) = (set.uid.unwrap_or(inode.uid), set.gid.unwrap_or(inode.gid));
        inode.atime = set.atime.or(inode.atime);
        inode.ctime = self.now;
        self.save(&mut inode);
        Ok(())
    }

    pub(super) fn set_xattr(&mut self, set: &SetXattr) -> Result {
        let mut inode = self.inode(set.inode)?;
        let name = &set.name[..];
        let exists = inode.xattr(name).is_some();
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        require((1..=limits::NAME_BYTES).contains(&name.len()) && !name.contains(&0), Errno::RANGE)?;
        require(is_acl || NAMESPACES.iter().any(|prefix| name.starts_with(prefix)), Errno::OPNOTSUPP)?;
        require(!NAMESPACES.contains(&name), Errno::INVAL)?;
        require(
            set.value.as_ref().is_none_or(|value| value.len() <= limits::XATTR_VALUE_BYTES),
            Errno::TOOBIG,
        )?;
        require(!exists || !set.must_be_new, Errno::EXIST)?;
        require(exists || is_acl || (set.value.is_some() && !set.must_exist), Errno::NODATA)?;
        set.value.iter().try_for_each(|value| self.require_valid_placement(name, value))?;
        match &set.value {
            Some(value) if is_acl => acl::set(&mut inode, name, value)?,
            value => put_xattr(&mut inode, name, value.clone()),
        }
        let names: usize = inode.xattrs.iter().map(|xattr| xattr.name.len() + 1).sum();
        let values: usize = inode.xattrs.iter().map(|xattr| xattr.value.len()).sum();
        let fits = names <= limits::XATTR_LIST_BYTES && names + values <= limits::XATTR_TOTAL_BYTES;
        require(fits || set.value.is_none(), Errno::NOSPC)?;
        if set.clear_setgid {
            inode.mode &= !SETGID;
        }
        inode.ctime = self.now;
        self.save(&mut inode);
        Ok(())
    }
}

/// Sets an extended attribute, or removes it.
pub(super) fn put_xattr(inode: &mut Inode, name: &[u8], value: Option<Bytes>) {
    inode.xattrs.retain(|xattr| xattr.name != name);
    inode.xattrs.extend(value.map(|value| Xattr { name: Bytes::copy_from_slice(name), value }));
}
