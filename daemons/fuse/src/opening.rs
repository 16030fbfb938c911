//! Opening, and creating a file that another mount may create first.

use std::sync::Arc;

use cpfs_client::{Attributes, Client, Create, Errno, FileKind, Found, Opened, Result, SetAttributes};
use rustix::fs::OFlags;

use crate::caller::Caller;
use crate::convert::{self, NO_TIME};
use crate::privileges::ACCESS_ACL;

pub fn open(client: &Arc<Client>, inode: u64, flags: OFlags) -> Result<Opened> {
    let opened = client.open(inode, convert::access(flags))?;
    if flags.contains(OFlags::APPEND) && convert::access(flags).write {
        client.note_append(inode);
    }
    Ok(opened)
}

pub async fn create(
    client: Arc<Client>,
    create: Create,
    flags: OFlags,
    caller: Caller,
) -> Result<(Found, Opened)> {
    let (found, existed) = loop {
        match client.create(create.clone()).await {
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => {}
            made => break (made?, false),
        }
        match client.lookup(create.directory, create.name.clone()).await {
            Err(Errno::NOENT) => {}
            found => break (found?, true),
        }
    };
    let inode = found.attributes.inode;
    let opening = async {
        let attributes =
            if existed { take_over(&client, &create, flags, caller, inode).await? } else { found.attributes };
        // Only a new file's attributes are forgotten in time to come with a name.
        let attributes = if existed { Attributes { lifetime: NO_TIME, ..attributes } } else { attributes };
        Ok((Found { attributes, ..found }, open(&client, inode, flags)?))
    };
    opening.await.inspect_err(|_| client.forget(inode, 1))
}

/// The kernel takes the file to be new, so it neither checks permissions nor truncates. The plain
/// cases are done here, and the rest sent back.
async fn take_over(
    client: &Arc<Client>,
    create: &Create,
    flags: OFlags,
    caller: Caller,
    inode: u64,
) -> Result<Attributes> {
    let file = client.attributes(inode).await?;
    let access = convert::access(flags);
    let granted = match create.uid {
        0 => 0o7,
        uid if uid == file.uid => file.mode >> 6,
        _ if caller.thread == 0 || client.xattr(inode, ACCESS_ACL).await != Err(Errno::NODATA) => 0,
        _ if create.gid == file.gid => file.mode >> 3,
        _ if caller.credentials().is_some_and(|credentials| credentials.is_in_group(file.gid)) => {
            file.mode >> 3
        }
        _ => file.mode,
    };
    let needed = u32::from(access.read) << 2 | u32::from(access.write || flags.contains(OFlags::TRUNC)) << 1;
    let is_shielded = create.uid != file.uid && client.attributes(create.directory).await?.mode & 0o1000 != 0;
    if file.mode & !0o777 != FileKind::File as u32 || needed & !granted != 0 || is_shielded {
        return Err(Errno::STALE);
    }
    if !flags.contains(OFlags::TRUNC) {
        return Ok(file);
    }
    client.set_attributes(SetAttributes { inode, size: Some(0), ..SetAttributes::default() }).await
}
