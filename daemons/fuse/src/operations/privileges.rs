//! A file's *privileges* are setuid, setgid and its capabilities. This takes them from a file that is changed.
//!
//! If the kernel took them, it would ask for `security.capability` before every write.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Attributes, Client, Errno, FileKind, Kernel, Result, SetAttributes, SetXattr};
use cpfs_layout::InodeNumber;
use rustix::fs::Mode;

use crate::caller::Caller;
use crate::kernel::KernelCaches;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const CAPABILITIES: &[u8] = b"security.capability";

fn mode_of(file: &Attributes) -> Mode {
    Mode::from_bits_truncate(file.mode & 0o7777)
}

fn is_directory(file: &Attributes) -> bool {
    FileKind::of_mode(file.mode) == Some(FileKind::Directory)
}

/// The file's mode without the privileges that a change by this caller takes, if there are any.
fn plain_mode(file: &Attributes, caller: Caller) -> Option<u32> {
    let mode = mode_of(file);
    if is_directory(file) {
        return None;
    }
    let may_keep_setgid =
        || caller.credentials().is_some_and(|credentials| credentials.may_keep_setgid(file));
    let mut plain = mode - Mode::SUID;
    if mode.contains(Mode::SGID) && (mode.contains(Mode::XGRP) || !may_keep_setgid()) {
        plain -= Mode::SGID;
    }
    if plain == mode { None } else { Some(plain.bits()) }
}

async fn drop_capabilities(client: &Client, inode: InodeNumber) -> Result {
    match client.xattr(inode.0, CAPABILITIES).await {
        Ok(_) => {}
        Err(Errno::NODATA) => return Ok(()),
        Err(errno) => return Err(errno),
    }
    let name = Bytes::from_static(CAPABILITIES);
    client.set_xattr(SetXattr { inode: inode.0, name, ..SetXattr::default() }).await
}

/// Drops capabilities if a change of attributes sets the size, and returns the change with the loss of setuid
/// and setgid added. `is_asked` says whether the kernel has asked for that loss.
///
/// `chown(-1, -1)` comes as a change that sets nothing, and the kernel has not checked whose file it is.
pub async fn drop_for_setattr(
    client: &Client,
    set: SetAttributes,
    is_asked: bool,
    caller: Caller,
) -> Result<SetAttributes> {
    if set.size.is_some() {
        drop_capabilities(client, set.inode()).await?;
    }
    let is_empty = set == SetAttributes { inode: set.inode, ..SetAttributes::default() };
    if set.mode.is_some() || !(is_asked || is_empty) {
        return Ok(set);
    }
    let file = client.attributes(set.inode).await?;
    let Some(mode) = plain_mode(&file, caller) else { return Ok(set) };
    if is_asked || caller.credentials().is_some_and(|credentials| credentials.may_act_as_owner(&file)) {
        Ok(SetAttributes { mode: Some(mode), ..set })
    } else {
        Ok(set)
    }
}

/// Drops a file's privileges before a write. The kernel may not know that another mount has given the file any.
pub async fn drop_for_write(
    client: &Arc<Client>,
    kernel: &KernelCaches,
    inode: InodeNumber,
    caller: Caller,
    is_privileged: bool,
) -> Result {
    drop_capabilities(client, inode).await?;
    if is_privileged {
        return Ok(());
    }
    let file = client.attributes(inode.0).await?;
    if let Some(mode) = plain_mode(&file, caller) {
        let set = SetAttributes { inode: inode.0, mode: Some(mode), ..SetAttributes::default() };
        client.set_attributes(set).await?;
        kernel.forget_attributes(inode.0);
    }
    Ok(())
}

/// Drops a file's privileges before fallocate, for which the kernel does not say whether the caller is privileged.
pub async fn drop_for_allocate(
    client: &Arc<Client>,
    kernel: &KernelCaches,
    inode: InodeNumber,
    caller: Caller,
) -> Result {
    let has_privileges = mode_of(&client.attributes(inode.0).await?).intersects(Mode::SUID | Mode::SGID);
    let is_privileged =
        has_privileges && caller.credentials().is_some_and(|credentials| credentials.may_keep_privileges());
    drop_for_write(client, kernel, inode, caller, is_privileged).await
}

/// Whether setting an extended attribute takes setgid from its file.
pub async fn clears_setgid(client: &Client, set: &SetXattr, caller: Caller) -> Result<bool> {
    if set.name != ACCESS_ACL {
        return Ok(false);
    }
    let file = client.attributes(set.inode).await?;
    if !mode_of(&file).contains(Mode::SGID) {
        return Ok(false);
    }
    Ok(match caller.credentials() {
        Some(credentials) => !credentials.may_keep_setgid(&file),
        // On a directory the bit grants nothing.
        None => !is_directory(&file),
    })
}
