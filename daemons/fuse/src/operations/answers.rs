//! The results of calls: how each is sent to the kernel, and what is given back if it cannot be.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::{Attributes, Client, Entries, Found, Lock, LockKind, Opened, Time, Usage};
use cpfs_layout::InodeNumber;
use cpfs_layout::limits::NAME_BYTES;
use fuser::{
    FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};

use super::convert::{self, BLOCK_BYTES, NO_TIME};
use super::handles::file_handle;
use crate::calls::Answer;
use crate::terms::Numbering;

impl Answer for () {
    type Reply = ReplyEmpty;

    fn send(self, reply: ReplyEmpty, _: Numbering) {
        reply.ok();
    }
}

impl Answer for Bytes {
    type Reply = ReplyData;

    fn send(self, reply: ReplyData, _: Numbering) {
        reply.data(&self);
    }
}

impl Answer for Attributes {
    type Reply = ReplyAttr;

    fn send(self, reply: ReplyAttr, numbering: Numbering) {
        reply.attr(&self.lifetime, &convert::attributes(&self, numbering));
    }
}

/// The answer to statx.
pub struct Statx {
    pub attributes: Attributes,
    pub birth_time: Option<Time>,
}

impl Answer for Statx {
    type Reply = ReplyStatx;

    fn send(self, reply: ReplyStatx, numbering: Numbering) {
        let basic = convert::attributes(&self.attributes, numbering);
        let statx = StatxAttr { btime: self.birth_time.map(Time::into), ..basic.into() };
        reply.statx(&self.attributes.lifetime, &statx);
    }
}

/// A name's inode comes with one reference, which the kernel later gives back by `forget`.
impl Answer for Found {
    type Reply = ReplyEntry;

    fn send(self, reply: ReplyEntry, numbering: Numbering) {
        let attributes = convert::attributes(&self.attributes, numbering);
        reply.entry_with_ttls(&NO_TIME, &self.name_lifetime, &attributes, Generation(0));
    }

    async fn discard(self, client: Arc<Client>) {
        client.forget(self.attributes.inode, 1);
    }
}

/// The answer to a lookup.
pub struct LookedUp {
    pub found: Found,
    /// Whether the kernel is given the inode under its second ID. `stale_names.rs` says why.
    pub is_twin: bool,
}

impl Answer for LookedUp {
    type Reply = ReplyEntry;

    fn send(self, reply: ReplyEntry, numbering: Numbering) {
        if !self.is_twin {
            return self.found.send(reply, numbering);
        }
        let mut attributes = convert::attributes(&self.found.attributes, numbering);
        attributes.ino = numbering.twin(InodeNumber(self.found.attributes.inode));
        reply.entry(&NO_TIME, &attributes, Generation(0));
    }

    async fn discard(self, client: Arc<Client>) {
        self.found.discard(client).await;
    }
}

/// A file or directory that has been opened.
pub struct OpenHandle {
    opened: Opened,
    flags: FopenFlags,
}

impl OpenHandle {
    pub fn of_file(opened: Opened, bypasses_pages: bool) -> Self {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_pages);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, bypasses_pages);
        Self { opened, flags }
    }

    pub fn of_directory(opened: Opened) -> Self {
        Self { opened, flags: FopenFlags::empty() }
    }

    fn file_handle(&self) -> FileHandle {
        file_handle(self.opened.handle, self.flags.contains(FopenFlags::FOPEN_DIRECT_IO))
    }
}

impl Answer for OpenHandle {
    type Reply = ReplyOpen;

    fn send(self, reply: ReplyOpen, _: Numbering) {
        reply.opened(self.file_handle(), self.flags);
    }

    async fn discard(self, client: Arc<Client>) {
        client.release(self.opened.handle).await.ok();
    }
}

/// A file that one call has both named and opened.
pub struct Created {
    pub found: Found,
    pub handle: OpenHandle,
}

impl Answer for Created {
    type Reply = ReplyCreate;

    fn send(self, reply: ReplyCreate, numbering: Numbering) {
        let Self { found, handle } = self;
        // The name and the attributes share one lifetime. The client soon has the attributes forgotten; see
        // `NO_TIME` for why.
        let lifetime = found.name_lifetime.min(found.attributes.lifetime);
        let attributes = convert::attributes(&found.attributes, numbering);
        reply.created(&lifetime, &attributes, Generation(0), handle.file_handle(), handle.flags);
    }

    async fn discard(self, client: Arc<Client>) {
        self.handle.discard(client.clone()).await;
        self.found.discard(client).await;
    }
}

/// The number of bytes that a write has taken.
pub struct Written(pub u32);

impl Answer for Written {
    type Reply = ReplyWrite;

    fn send(self, reply: ReplyWrite, _: Numbering) {
        reply.written(self.0);
    }
}

/// The offset that a seek has found.
pub struct Offset(pub u64);

impl Answer for Offset {
    type Reply = ReplyLseek;

    fn send(self, reply: ReplyLseek, _: Numbering) {
        reply.offset(self.0 as i64);
    }
}

/// The entries are sent as far as they fit. The kernel asks again for the rest.
impl Answer for Entries {
    type Reply = ReplyDirectory;

    fn send(self, mut reply: ReplyDirectory, numbering: Numbering) {
        for listed in self.entries() {
            let number = numbering.st_ino(listed.inode());
            let kind = convert::file_type(listed.kind);
            let is_full = reply.add(number, listed.cookie, kind, OsStr::from_bytes(&listed.name));
            if is_full {
                break;
            }
        }
        reply.ok();
    }
}

/// The value of an extended attribute, or the list of a file's attributes.
pub struct Xattr {
    pub value: Bytes,
    /// The bytes that the caller has room for. A caller that offers none is asking how many it needs.
    pub room: u32,
}

impl Answer for Xattr {
    type Reply = ReplyXattr;

    fn fits(&self) -> bool {
        self.room == 0 || self.value.len() <= self.room as usize
    }

    fn send(self, reply: ReplyXattr, _: Numbering) {
        if self.room == 0 {
            reply.size(self.value.len() as u32);
        } else {
            reply.data(&self.value);
        }
    }
}

/// The answer to getlk is the lock that is in the way, if there is one.
impl Answer for Option<Lock> {
    type Reply = ReplyLock;

    fn send(self, reply: ReplyLock, _: Numbering) {
        match self {
            Some(held) => reply.locked(held.first, held.last, convert::lock_kind(held.kind()), held.pid),
            None => reply.locked(0, 0, convert::lock_kind(LockKind::Unlock), 0),
        }
    }
}

impl Answer for Usage {
    type Reply = ReplyStatfs;

    /// Every count fits 32 bits, or a 32-bit program would get EOVERFLOW. So a large volume has large blocks.
    fn send(self, reply: ReplyStatfs, _: Numbering) {
        const MOST: u64 = i32::MAX as u64;
        const LARGEST_BLOCK: u64 = 1 << 30;
        let block = self.total_bytes.div_ceil(MOST).next_power_of_two().clamp(BLOCK_BYTES, LARGEST_BLOCK);
        let blocks = MOST.min(self.total_bytes / block);
        let free = blocks.min(self.free_bytes / block);
        // Inodes have no limit of their own.
        let inodes = MOST + self.inodes.min(MOST);
        reply.statfs(blocks, free, free, inodes, MOST, block as u32, NAME_BYTES as u32, block as u32);
    }
}
