//! The calls on an inode's attributes, and on its extended attributes.

use std::ffi::OsStr;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Attributes, Client, Result, SetAttributes, SetXattr};
use cpfs_layout::InodeNumber;
use fuser::FileHandle;
use rustix::fs::XattrFlags;

use super::answers::{Statx, Xattr};
use super::convert::{self, NO_TIME};
use super::handles::handle_id;
use super::privileges;
use crate::caller::Caller;

const TRUSTED: &[u8] = b"trusted.";

/// A change of attributes, as the kernel has sent it.
pub struct Change {
    pub set: SetAttributes,
    /// The open file through which the change is made, if there is one.
    pub handle: Option<FileHandle>,
    /// Whether the kernel asks for setuid and setgid to be dropped.
    pub drops_privileges: bool,
    pub caller: Caller,
}

pub async fn statx(client: Arc<Client>, inode: InodeNumber) -> Result<Statx> {
    let attributes = client.attributes(inode.0).await?;
    Ok(Statx { attributes, birth_time: client.birth_time(inode.0)? })
}

pub async fn change(client: Arc<Client>, change: Change) -> Result<Attributes> {
    let Change { set, handle, drops_privileges, caller } = change;
    if let Some(handle) = handle {
        client.require_unbroken(handle_id(handle))?;
    }
    let set = privileges::drop_for_setattr(&client, set, drops_privileges, caller).await?;
    let attributes = client.set_attributes(set).await?;
    Ok(Attributes { lifetime: NO_TIME, ..attributes })
}

pub async fn get_xattr(client: Arc<Client>, inode: InodeNumber, name: Bytes, room: u32) -> Result<Xattr> {
    Ok(Xattr { value: client.xattr(inode.0, &name).await?, room })
}

/// Lists the names that the caller may see. The kernel guards the values of trusted attributes, but not their names.
pub async fn list_xattrs(
    client: Arc<Client>,
    inode: InodeNumber,
    caller: Caller,
    room: u32,
) -> Result<Xattr> {
    let mut names = client.xattr_names(inode.0).await?;
    if names.iter().any(|name| name.starts_with(TRUSTED))
        && caller.credentials().is_some_and(|credentials| !credentials.may_see_trusted_xattrs())
    {
        names.retain(|name| !name.starts_with(TRUSTED));
    }
    let value = names.iter().flat_map(|name| name.iter().copied().chain([0])).collect();
    Ok(Xattr { value, room })
}

/// The request that setxattr's arguments stand for.
pub fn new_xattr(inode: InodeNumber, name: &OsStr, value: &[u8], flags: i32) -> SetXattr {
    let flags = XattrFlags::from_bits_truncate(flags as u32);
    SetXattr {
        inode: inode.0,
        name: convert::bytes(name),
        value: Some(value.to_vec().into()),
        must_be_new: flags.contains(XattrFlags::CREATE),
        must_exist: flags.contains(XattrFlags::REPLACE),
        clear_setgid: false,
    }
}

pub async fn set_xattr(client: Arc<Client>, mut set: SetXattr, caller: Caller) -> Result {
    set.clear_setgid = privileges::clears_setgid(&client, &set, caller).await?;
    client.set_xattr(set).await
}

pub async fn remove_xattr(client: Arc<Client>, inode: InodeNumber, name: Bytes) -> Result {
    client.set_xattr(SetXattr { inode: inode.0, name, ..SetXattr::default() }).await
}
