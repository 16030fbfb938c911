//! Opening, and creating a file that another mount may create first.

use std::sync::Arc;

use cpfs_client::{Attributes, Client, Create, Errno, FileKind, Found, Result, SetAttributes};
use cpfs_layout::InodeNumber;
use rustix::fs::OFlags;

use super::answers::{Created, OpenHandle};
use super::convert::{self, NO_TIME};
use super::privileges::ACCESS_ACL;
use crate::caller::{Caller, UNSEEN};

const STICKY_BIT: u32 = 0o1000;

/// The file that a create has ended up with. The client has counted one reference to it.
enum Origin {
    New(Found),
    /// Another mount made the file first.
    Existing(Found),
}

pub fn open(client: &Arc<Client>, inode: InodeNumber, flags: OFlags) -> Result<OpenHandle> {
    let access = convert::access(flags);
    let opened = client.open(inode.0, access)?;
    if flags.contains(OFlags::APPEND) && access.write {
        client.note_append(inode.0);
    }
    Ok(OpenHandle::of_file(opened, convert::bypasses_pages(flags)))
}

pub async fn create(client: Arc<Client>, create: Create, flags: OFlags, caller: Caller) -> Result<Created> {
    let origin = create_or_find(&client, &create, flags).await?;
    let (Origin::New(mut found) | Origin::Existing(mut found)) = origin;
    let inode = InodeNumber(found.attributes.inode);
    let opening = async {
        if let Origin::Existing(_) = origin {
            let attributes = prepare_existing(&client, &create, flags, caller, inode).await?;
            // Only a new file's attributes are forgotten in time to come with a name.
            found.attributes = Attributes { lifetime: NO_TIME, ..attributes };
        }
        open(&client, inode, flags)
    };
    match opening.await {
        Ok(handle) => Ok(Created { found, handle }),
        Err(errno) => {
            client.forget(inode.0, 1);
            Err(errno)
        }
    }
}

/// Tries each in turn, for as long as other mounts make and remove the name in between.
async fn create_or_find(client: &Arc<Client>, create: &Create, flags: OFlags) -> Result<Origin> {
    loop {
        match client.create(create.clone()).await {
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => {}
            made => return made.map(Origin::New),
        }
        match client.lookup(create.directory, create.name.clone()).await {
            Err(Errno::NOENT) => {}
            found => return found.map(Origin::Existing),
        }
    }
}

/// Checks permissions on a file that a create has found, and truncates it if the flags say so.
///
/// The kernel takes the file to be new, so it does neither. The plain cases are done here, and the rest are sent
/// back with ESTALE.
async fn prepare_existing(
    client: &Arc<Client>,
    create: &Create,
    flags: OFlags,
    caller: Caller,
    inode: InodeNumber,
) -> Result<Attributes> {
    let file = client.attributes(inode.0).await?;
    let access = convert::access(flags);
    let granted = match create.uid {
        0 => 0o7,
        uid if uid == file.uid => file.mode >> 6,
        _ if caller.thread == UNSEEN || client.xattr(inode.0, ACCESS_ACL).await != Err(Errno::NODATA) => 0,
        _ if create.gid == file.gid => file.mode >> 3,
        _ if caller.credentials().is_some_and(|credentials| credentials.is_in_group(file.gid)) => {
            file.mode >> 3
        }
        _ => file.mode,
    };
    let needed = u32::from(access.read) << 2 | u32::from(access.write || flags.contains(OFlags::TRUNC)) << 1;
    // The kernel may protect another user's file in a sticky directory.
    let is_protected =
        create.uid != file.uid && client.attributes(create.directory).await?.mode & STICKY_BIT != 0;
    if file.mode & !0o777 != FileKind::File as u32 || needed & !granted != 0 || is_protected {
        return Err(Errno::STALE);
    }
    if !flags.contains(OFlags::TRUNC) {
        return Ok(file);
    }
    client.set_attributes(SetAttributes { inode: inode.0, size: Some(0), ..SetAttributes::default() }).await
}
