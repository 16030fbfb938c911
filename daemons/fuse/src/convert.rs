//! The client's types to and from fuser's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use cpfs_client::{Access, Attributes, Errno, FileKind, Lock, LockKind, Opened, Result, Time, Usage};
use cpfs_layout::limits::NAME_BYTES;
use fuser::{FileAttr, FileType, FopenFlags, LockOwner, ReplyStatfs, StatxAttr, TimeOrNow};
use rustix::fs::OFlags;

use crate::terms::Numbering;

const BLOCK_BYTES: u64 = 4096;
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

pub fn attributes(attributes: &Attributes, numbering: Numbering) -> FileAttr {
    let kind = file_type(attributes.mode);
    FileAttr {
        ino: numbering.st_ino(attributes.inode),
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

pub fn statx(file: &Attributes, birth_time: Option<Time>, numbering: Numbering) -> StatxAttr {
    StatxAttr { btime: birth_time.map(Time::into), ..attributes(file, numbering).into() }
}

/// Every count fits 32 bits, or a 32-bit program would get EOVERFLOW. So a large volume has large blocks.
pub fn statfs(reply: ReplyStatfs, usage: Usage) {
    const MOST: u64 = i32::MAX as u64;
    const LARGEST_BLOCK: u64 = 1 << 30;
    let block = usage.total_bytes.div_ceil(MOST).next_power_of_two().clamp(BLOCK_BYTES, LARGEST_BLOCK);
    let blocks = MOST.min(usage.total_bytes / block);
    let free = blocks.min(usage.free_bytes / block);
    // Inodes have no limit of their own.
    let inodes = MOST + usage.inodes.min(MOST);
    reply.statfs(blocks, free, free, inodes, MOST, block as u32, NAME_BYTES as u32, block as u32);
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
