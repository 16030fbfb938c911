//! Changes of an inode's attributes and extended attributes.

use bytes::Bytes;
use cpfs_layout::limits;
use cpfs_proto::{FileKind, Inode, PERMISSION_BITS, SETGID, SetAttributes, SetXattr, Xattr};
use rustix::io::Errno;

use super::{Applier, Result, acl, require};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

impl Applier<'_> {
    pub(super) fn set_attributes(&mut self, set: &SetAttributes) -> Result {
        let mut inode = self.inode(set.inode())?;
        let mtime = if set.size.is_some() { set.mtime.or(self.now) } else { set.mtime };
        if mtime.is_some() {
            self.require_no_other_writer(&inode)?;
            inode.mtime = mtime;
            inode.mtime_set_at = if inode.is(FileKind::File) { self.now } else { None };
        }
        if let Some(size) = set.size {
            self.resize(&mut inode, size)?;
        }
        if let Some(mode) = set.mode {
            inode.mode = inode.mode & !PERMISSION_BITS | mode & PERMISSION_BITS;
            acl::follow_mode(&mut inode)?;
        }
        inode.uid = set.uid.unwrap_or(inode.uid);
        inode.gid = set.gid.unwrap_or(inode.gid);
        inode.atime = set.atime.or(inode.atime);
        inode.ctime = self.now;
        self.save(&mut inode);
        Ok(())
    }

    /// Sets an extended attribute, or removes it if `set` has no value.
    pub(super) fn set_xattr(&mut self, set: &SetXattr) -> Result {
        let mut inode = self.inode(set.inode())?;
        let name = &set.name[..];
        require_acceptable(set, &inode)?;
        match &set.value {
            None => put_xattr(&mut inode, name, None),
            Some(value) => {
                self.require_valid_placement(name, value)?;
                if acl::is_acl(name) {
                    acl::set(&mut inode, name, value)?;
                } else {
                    put_xattr(&mut inode, name, Some(value.clone()));
                }
                require(xattrs_fit(&inode), Errno::NOSPC)?;
            }
        }
        if set.clear_setgid {
            inode.mode &= !SETGID;
        }
        inode.ctime = self.now;
        self.save(&mut inode);
        Ok(())
    }
}

/// Checks the name, the value's length and the flags. The order decides which errno a caller sees.
fn require_acceptable(set: &SetXattr, inode: &Inode) -> Result {
    let name = &set.name[..];
    let exists = inode.xattr(name).is_some();
    let is_acl = acl::is_acl(name);
    require((1..=limits::NAME_BYTES).contains(&name.len()) && !name.contains(&0), Errno::RANGE)?;
    require(is_acl || NAMESPACES.iter().any(|prefix| name.starts_with(prefix)), Errno::OPNOTSUPP)?;
    require(!NAMESPACES.contains(&name), Errno::INVAL)?;
    require(set.value.as_ref().is_none_or(|value| value.len() <= limits::XATTR_VALUE_BYTES), Errno::TOOBIG)?;
    require(!exists || !set.must_be_new, Errno::EXIST)?;
    require(exists || is_acl || (set.value.is_some() && !set.must_exist), Errno::NODATA)
}

fn xattrs_fit(inode: &Inode) -> bool {
    let names: usize = inode.xattrs.iter().map(|xattr| xattr.name.len() + 1).sum();
    let values: usize = inode.xattrs.iter().map(|xattr| xattr.value.len()).sum();
    names <= limits::XATTR_LIST_BYTES && names + values <= limits::XATTR_TOTAL_BYTES
}

/// Sets an extended attribute, which goes to the end of the list, or removes it.
pub(super) fn put_xattr(inode: &mut Inode, name: &[u8], value: Option<Bytes>) {
    inode.xattrs.retain(|xattr| xattr.name != name);
    if let Some(value) = value {
        inode.xattrs.push(Xattr { name: Bytes::copy_from_slice(name), value });
    }
}
