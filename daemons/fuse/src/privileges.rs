//! Taking setuid, setgid and capabilities from a file that is changed.
//!
//! If the kernel did it, it would ask for `security.capability` before every write.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Client, Errno, FileKind, Kernel, Result, SetAttributes, SetXattr};
use rustix::fs::Mode;

use crate::kernel::FuseKernel;

const CAPABILITIES: &[u8] = b"security.capability";

/// The file's mode without its privileges, if it has any.
async fn plain_mode(client: &Client, inode: u64) -> Result<Option<u32>> {
    let whole = client.attributes(inode).await?.mode;
    let mode = Mode::from_bits_truncate(whole & 0o7777);
    let dropped = if mode.contains(Mode::XGRP) { Mode::SUID | Mode::SGID } else { Mode::SUID };
    let is_directory = FileKind::of_mode(whole) == Some(FileKind::Directory);
    Ok((mode.intersects(dropped) && !is_directory).then(|| (mode - dropped).bits()))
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
    caller: Option<u32>,
) -> Result<SetAttributes> {
    if set.size.is_some() {
        drop_capabilities(client, set.inode).await?;
    }
    let is_empty = set == SetAttributes { inode: set.inode, ..SetAttributes::default() };
    let is_due =
        is_asked || (is_empty && [Some(0), Some(client.attributes(set.inode).await?.uid)].contains(&caller));
    if is_due && set.mode.is_none() {
        return Ok(SetAttributes { mode: plain_mode(client, set.inode).await?, ..set });
    }
    Ok(set)
}

/// The kernel may not know that another mount has given the file any.
pub async fn drop_for_write(
    client: &Arc<Client>,
    kernel: &FuseKernel,
    inode: u64,
    is_unprivileged: bool,
) -> Result {
    drop_capabilities(client, inode).await?;
    if is_unprivileged && let mode @ Some(_) = plain_mode(client, inode).await? {
        client.set_attributes(SetAttributes { inode, mode, ..SetAttributes::default() }).await?;
        kernel.forget_attributes(inode);
    }
    Ok(())
}
