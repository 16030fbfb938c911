//! The directory that is mounted on.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statfs, statx};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};

const FUSE_MAGIC: u32 = 0x6573_5546;
const READ_AHEAD_KIB: &str = "1024";

/// Clears away a mount whose client has died, and returns the directory's real path.
pub fn prepare(path: &Path) -> io::Result<PathBuf> {
    // statfs always goes to the client, where stat may be answered from the kernel's cache.
    while statfs(path).is_err_and(|errno| errno == Errno::NOTCONN) {
        tracing::info!(path = %path.display(), "removing a dead mount");
        detach(path)?;
    }
    let status = statx(CWD, path, AtFlags::empty(), StatxFlags::TYPE)?;
    if status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        && statfs(path)?.f_type as u32 == FUSE_MAGIC
    {
        return Err(io::Error::other("a filesystem is mounted there"));
    }
    if path.is_dir() { path.canonicalize() } else { Err(Errno::NOTDIR.into()) }
}

/// Unmounts even if files are open. They fail once this process has gone.
pub fn detach(path: &Path) -> io::Result<()> {
    match unmount(path, UnmountFlags::DETACH) {
        Err(Errno::PERM)
            if Command::new("fusermount3").args(["-uzq", "--"]).arg(path).status()?.success() =>
        {
            Ok(())
        }
        result => Ok(result?),
    }
}

/// The device number of a mounted filesystem.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

/// The device of what is mounted on a path. Reading it makes no call to a client.
pub fn device(path: &Path) -> io::Result<Device> {
    let status = statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    Ok(Device { major: status.stx_dev_major, minor: status.stx_dev_minor })
}

/// Raises the kernel's read-ahead from 128 KiB. That takes root, and if it fails, reads are only slower.
pub fn raise_read_ahead(path: &Path) {
    let raise = || {
        let Device { major, minor } = device(path)?;
        fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB)
    };
    if let Err(error) = raise() {
        tracing::debug!(%error, "the kernel's read-ahead stays as it is");
    }
}
