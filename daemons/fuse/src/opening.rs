//! Opening, when another node has changed a name since the kernel looked it up.
//!
//! ESTALE makes the kernel walk the path afresh, but only once for each call.

use std::collections::HashSet;
use std::sync::Arc;

use cpfs_client::{
    Access, Attributes, Client, Create, Errno, FileKind, Found, Opened, Result, SetAttributes,
};
use parking_lot::Mutex;
use rustix::fs::OFlags;

use crate::caller;
use crate::convert::{self, NO_TIME};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const MOST_RETRYING: usize = 4096;

/// The threads whose last open was sent back.
#[derive(Default)]
pub struct Retrying(Mutex<HashSet<u32>>);

impl Retrying {
    pub async fn open(
        self: Arc<Self>,
        client: Arc<Client>,
        thread: u32,
        inode: u64,
        access: Access,
    ) -> Result<Opened> {
        let mut threads = self.0.lock();
        // Callers that this process cannot see all have the number 0.
        if !threads.remove(&thread) && thread != 0 && client.may_be_misnamed(inode) {
            if threads.len() >= MOST_RETRYING {
                threads.clear();
            }
            threads.insert(thread);
            return Err(Errno::STALE);
        }
        client.open(inode, access)
    }
}

pub async fn create(
    client: Arc<Client>,
    create: Create,
    flags: OFlags,
    thread: u32,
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
    let open = async {
        let attributes =
            if existed { take_over(&client, &create, flags, thread, inode).await? } else { found.attributes };
        // Only a new file's attributes are forgotten in time to come with a name.
        let attributes = if existed { Attributes { lifetime: NO_TIME, ..attributes } } else { attributes };
        Ok((Found { attributes, ..found }, client.open(inode, convert::access(flags))?))
    };
    open.await.inspect_err(|_| client.forget(inode, 1))
}

/// The kernel takes the file to be new, so it neither checks permissions nor truncates. The plain
/// cases are done here, and the rest sent back.
async fn take_over(
    client: &Arc<Client>,
    create: &Create,
    flags: OFlags,
    thread: u32,
    inode: u64,
) -> Result<Attributes> {
    let (file, access) = (client.attributes(inode).await?, convert::access(flags));
    let granted = match create.uid {
        0 => 0o7,
        uid if uid == file.uid => file.mode >> 6,
        _ if thread == 0 || client.xattr(inode, ACCESS_ACL).await != Err(Errno::NODATA) => 0,
        _ if create.gid == file.gid || caller::has_supplementary_group(thread, file.gid) => file.mode >> 3,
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
