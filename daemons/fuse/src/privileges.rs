//! Taking setuid, setgid and capabilities from a file that is changed, and hiding trusted attributes.
//!
//! If the kernel took them, it would ask for `security.capability` before every write.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Attributes, Client, Errno, FileKind, Kernel, Result, SetAttributes, SetXattr};
use rustix::fs::Mode;

use crate::caller::Caller;
use crate::kernel::FuseKernel;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const CAPABILITIES: &[u8] = b"security.capability";
const TRUSTED: &[u8] = b"trusted.";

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
    let is_insider = || caller.credentials().is_some_and(|credentials| credentials.may_keep_setgid(file));
    let mut plain = mode - Mode::SUID;
    if mode.contains(Mode::SGID) && (mode.contains(Mode::XGRP) || !is_insider()) {
        plain -= Mode::SGID;
    }
    (plain != mode).then_some(plain.bits())
}

async fn drop_capabilities(client: &Client, inode: u64) -> Result {
    match client.xattr(inode, CAPABILITIES).await {
        Err(Errno::NODATA) => Ok(()),
        found => {
            found?;
            client
                .set_xattr(SetXattr { inode, name: Bytes::from_static(CAPABILITIES), ..SetXattr::default() })
                .await
        }
    }
}

/// `chown(-1, -1)` comes as a change that sets nothing, and the kernel has not checked whose file it is.
pub async fn with_drop(
    client: &Client,
    set: SetAttributes,
    is_asked: bool,
    caller: Caller,
) -> Result<SetAttributes> {
    if set.size.is_some() {
        drop_capabilities(client, set.inode).await?;
    }
    let is_empty = set == SetAttributes { inode: set.inode, ..SetAttributes::default() };
    if set.mode.is_some() || !(is_asked || is_empty) {
        return Ok(set);
    }
    let file = client.attributes(set.inode).await?;
    let is_owner = || caller.credentials().is_some_and(|credentials| credentials.may_act_as_owner(&file));
    Ok(SetAttributes { mode: plain_mode(&file, caller).filter(|_| is_asked || is_owner()), ..set })
}

/// The kernel may not know that another mount has given the file any.
pub async fn drop_for_write(
    client: &Arc<Client>,
    kernel: &FuseKernel,
    inode: u64,
    caller: Caller,
    is_privileged: bool,
) -> Result {
    drop_capabilities(client, inode).await?;
    if !is_privileged && let mode @ Some(_) = plain_mode(&client.attributes(inode).await?, caller) {
        client.set_attributes(SetAttributes { inode, mode, ..SetAttributes::default() }).await?;
        kernel.forget_attributes(inode);
    }
    Ok(())
}

/// Likewise for fallocate, of whose caller the kernel does not say whether it is privileged.
pub async fn drop_for_allocate(
    client: &Arc<Client>,
    kernel: &FuseKernel,
    inode: u64,
    caller: Caller,
) -> Result {
    let has_privileges = mode_of(&client.attributes(inode).await?).intersects(Mode::SUID | Mode::SGID);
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

/// The answer to listxattr. The kernel guards the values of trusted attributes, but not their names.
pub async fn visible_xattrs(client: Arc<Client>, inode: u64, caller: Caller) -> Result<Bytes> {
    let mut names = client.xattr_names(inode).await?;
    if names.iter().any(|name| name.starts_with(TRUSTED))
        && caller.credentials().is_some_and(|credentials| !credentials.may_see_trusted_xattrs())
    {
        names.retain(|name| !name.starts_with(TRUSTED));
    }
    Ok(names.iter().flat_map(|name| name.iter().copied().chain([0])).collect())
}
