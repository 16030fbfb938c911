//! The client's types to and from fuser's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use cpfs_client::{Access, Attributes, Errno, FileKind, Lock, LockKind, Opened, Result, Time};
use fuser::{FileAttr, FileType, FopenFlags, INodeNo, LockOwner, TimeOrNow};
use rustix::fs::OFlags;

pub const BLOCK_BYTES: u64 = 4096;
/// One stripe. Programs size their buffers by it.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
/// `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock];
/// The kernel does not order attributes that come with a name against an invalidation, so it may not
/// keep them. It asks again, and the client's cache answers.
pub const NO_TIME: Duration = Duration::ZERO;

pub fn bytes(name: impl AsRef<OsStr>) -> Bytes {
    Bytes::copy_from_slice(name.as_ref().as_bytes())
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

pub fn file_type(mode: u32) -> FileType {
    match FileKind::of_mode(mode) {
        Some(FileKind::Directory) => FileType::Directory,
        Some(FileKind::Symlink) => FileType::Symlink,
        Some(FileKind::Fifo) => FileType::NamedPipe,
        Some(FileKind::Socket) => FileType::Socket,
        Some(FileKind::CharacterDevice) => FileType::CharDevice,
        Some(FileKind::BlockDevice) => FileType::BlockDevice,
        Some(FileKind::File) | None => FileType::RegularFile,
    }
}

pub fn attributes(attributes: &Attributes) -> FileAttr {
    let kind = file_type(attributes.mode);
    FileAttr {
        ino: INodeNo(attributes.inode),
        size: if kind == FileType::Directory { BLOCK_BYTES } else { attributes.size },
        blocks: attributes.allocated.div_ceil(512),
        atime: attributes.atime.into(),
        mtime: attributes.mtime.into(),
        ctime: attributes.ctime.into(),
        crtime: attributes.ctime.into(),
        kind,
        perm: (attributes.mode & 0o7777) as u16,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

pub fn access(flags: OFlags) -> Access {
    Access { read: !flags.contains(OFlags::WRONLY), write: flags.intersects(OFlags::WRONLY | OFlags::RDWR) }
}

/// An append cannot use the page cache, since only the client knows where it goes. A file that is only
/// written gains nothing from it.
pub fn bypasses_pages(flags: OFlags) -> bool {
    access(flags).write && flags.intersects(OFlags::WRONLY | OFlags::APPEND)
}

pub fn opened(opened: Opened, flags: OFlags) -> FopenFlags {
    let mut reply = FopenFlags::empty();
    reply.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_pages);
    reply.set(FopenFlags::FOPEN_DIRECT_IO, bypasses_pages(flags));
    reply
}

pub fn lock(owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32) -> Result<Lock> {
    let kind = *usize::try_from(kind).ok().and_then(|kind| LOCK_KINDS.get(kind)).ok_or(Errno::INVAL)?;
    Ok(Lock { inode: 0, owner: owner.0, first, last, kind: kind.into(), pid })
}

pub fn lock_kind(kind: LockKind) -> i32 {
    LOCK_KINDS.iter().take_while(|other| **other != kind).count() as i32
}
