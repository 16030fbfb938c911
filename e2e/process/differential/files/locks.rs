//! The lock calls. None of them waits. A length of 0 means to the end of the file, however far it grows.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use rustix::fs::FlockOperation;

use super::call::{LockKind, LockOwner};

pub fn flock(file: &File, kind: LockKind) -> io::Result<()> {
    let operation = match kind {
        LockKind::Shared => FlockOperation::NonBlockingLockShared,
        LockKind::Exclusive => FlockOperation::NonBlockingLockExclusive,
        LockKind::Unlocked => FlockOperation::NonBlockingUnlock,
    };
    Ok(rustix::fs::flock(file, operation)?)
}

pub fn set(file: &File, owner: LockOwner, kind: LockKind, at: u64, length: u64) -> io::Result<()> {
    let command = match owner {
        LockOwner::Process => libc::F_SETLK,
        LockOwner::Description => libc::F_OFD_SETLK,
    };
    fcntl(file, command, kind, at, length)?;
    Ok(())
}

/// Describes the lock that is in the way, as far as every filesystem must agree on it.
///
/// Of several locks, `F_OFD_GETLK` may report any. But one byte has either one exclusive lock or only
/// shared ones.
pub fn find_conflict(file: &File, kind: LockKind, at: u64, length: u64) -> io::Result<Option<String>> {
    let found = fcntl(file, libc::F_OFD_GETLK, kind, at, length)?;
    Ok(match c_int::from(found.l_type) {
        libc::F_UNLCK => None,
        _ if length != 1 => Some("some lock".to_owned()),
        libc::F_RDLCK => Some("a shared lock".to_owned()),
        _ => Some(format!("an exclusive lock at {} of length {}", found.l_start, found.l_len)),
    })
}

#[allow(unsafe_code)]
fn fcntl(file: &File, command: c_int, kind: LockKind, at: u64, length: u64) -> io::Result<libc::flock> {
    let kind = match kind {
        LockKind::Shared => libc::F_RDLCK,
        LockKind::Exclusive => libc::F_WRLCK,
        LockKind::Unlocked => libc::F_UNLCK,
    };
    let mut lock = libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: at.cast_signed(),
        l_len: length.cast_signed(),
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and every lock command takes a pointer to a `flock`.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) };
    if status == 0 { Ok(lock) } else { Err(io::Error::last_os_error()) }
}
