//! POSIX ACLs. The client's kernel enforces them, but leaves inheritance and the mode bits to us.
//!
//! An ACL is kept as Linux passes it: the version 2, then for each entry a 16-bit tag, 16 bits of
//! permissions and a 32-bit id, all little-endian.

use bytes::Bytes;
use cpfs_proto::{FileKind, Inode};
use rustix::io::Errno;

use super::attributes::put_xattr;
use super::{Result, require};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u16 = 0x01;
const GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// An ACL that has been checked to have the three entries that the mode shows.
struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions lie that the mode shows for others, the group and the owner.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> Result<Self> {
        let (entries, rest) = bytes.strip_prefix(&HEADER).ok_or(Errno::INVAL)?.as_chunks::<ENTRY_BYTES>();
        require(rest.is_empty(), Errno::INVAL)?;
        let find = |tag: u16| {
            let index = entries.iter().position(|entry| entry[..2] == tag.to_le_bytes());
            index.map(|index| HEADER.len() + index * ENTRY_BYTES + 2).ok_or(Errno::INVAL)
        };
        Ok(Self { classes: [find(OTHER)?, find(MASK).or(find(GROUP))?, find(OWNER)?], bytes: bytes.to_vec() })
    }

    fn mode(&self) -> u32 {
        let [other, group, owner] = self.classes.map(|at| u32::from(self.bytes[at] & 7));
        owner << 6 | group << 3 | other
    }

    fn set_mode(&mut self, mode: u32) {
        for (class, at) in self.classes.into_iter().enumerate() {
            self.bytes[at] = (mode >> (3 * class) & 7) as u8;
        }
    }

    /// Makes it the inode's access ACL. One that says no more than the mode is not kept.
    fn impose(self, inode: &mut Inode) {
        inode.mode = inode.mode & !0o777 | self.mode();
        let is_extended = self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES;
        let value = if is_extended { Some(self.bytes.into()) } else { None };
        put_xattr(inode, ACCESS, value);
    }
}

/// Whether an extended attribute of this name holds an ACL.
pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

/// Sets an inode's access ACL or its default one. A value with no entries removes it.
pub fn set(inode: &mut Inode, name: &[u8], value: &Bytes) -> Result {
    if value.len() <= HEADER.len() {
        put_xattr(inode, name, None);
    } else if name == ACCESS {
        Acl::parse(value)?.impose(inode);
    } else {
        require(inode.is(FileKind::Directory), Errno::ACCESS)?;
        put_xattr(inode, DEFAULT, Some(Acl::parse(value)?.bytes.into()));
    }
    Ok(())
}

/// Brings the access ACL into line with the mode, after a chmod.
pub fn follow_mode(inode: &mut Inode) -> Result {
    if let Some(mut acl) = inode.xattr(ACCESS).map(Acl::parse).transpose()? {
        acl.set_mode(inode.mode);
        acl.impose(inode);
    }
    Ok(())
}

/// Gives a new inode its permissions. A parent's default ACL takes the place of the umask.
pub fn inherit(inode: &mut Inode, parent: &Inode, umask: u32) -> Result {
    let Some(mut acl) = parent.xattr(DEFAULT).map(Acl::parse).transpose()? else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    if inode.is(FileKind::Directory) {
        put_xattr(inode, DEFAULT, Some(acl.bytes.clone().into()));
    }
    acl.set_mode(acl.mode() & inode.mode);
    acl.impose(inode);
    Ok(())
}
