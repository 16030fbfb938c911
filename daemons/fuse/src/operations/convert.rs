//! Converts between the client's types and fuser's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use cpfs_client::{Access, Attributes, Errno, FileKind, Lock, LockKind, RenameMode, Result, Time};
use cpfs_layout::InodeNumber;
use fuser::{FileAttr, FileType, LockOwner, RenameFlags, TimeOrNow};
use rustix::fs::OFlags;

use crate::terms::Numbering;

pub const BLOCK_BYTES: u64 = 4096;
/// The size that `stat` recommends for I/O, which is one stripe. Programs size their buffers by it.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
/// The kinds of lock, at the values of `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock];
/// The lifetime of what the kernel may not cache.
///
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
        ino: numbering.st_ino(InodeNumber(attributes.inode)),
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

/// Whether a file that is opened with these flags passes the page cache by.
///
/// An append cannot use the page cache, since only the client knows where it goes. A file that is only
/// written gains nothing from it.
pub fn bypasses_pages(flags: OFlags) -> bool {
    access(flags).write && flags.intersects(OFlags::WRONLY | OFlags::APPEND)
}

/// The mode that a rename's flags ask for, if it is supported.
pub fn rename_mode(flags: RenameFlags) -> Option<RenameMode> {
    match flags {
        _ if flags.is_empty() => Some(RenameMode::Replace),
        RenameFlags::RENAME_NOREPLACE => Some(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Some(RenameMode::Exchange),
        _ => None,
    }
}

/// The lock that a call describes. The client fills in the inode, from the handle.
pub fn lock(owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32) -> Result<Lock> {
    let kind = *usize::try_from(kind).ok().and_then(|kind| LOCK_KINDS.get(kind)).ok_or(Errno::INVAL)?;
    Ok(Lock { inode: 0, owner: owner.0, first, last, kind: kind.into(), pid })
}

pub fn lock_kind(kind: LockKind) -> i32 {
    LOCK_KINDS.iter().take_while(|other| **other != kind).count() as i32
}
