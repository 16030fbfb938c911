//! What FUSE has no message for, and the client therefore does to its own mount, as a program would.
//!
//! All of it takes root. Each step blocks, and may need the client to answer calls meanwhile.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::path::PathBuf;

use fuser::INodeNo;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags, open, statx};
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fspick};

use crate::mount_point::{self, Device};

/// The kernel ignores attributes that an invalidation has overtaken, so it may have to ask again.
const SIZE_TRIES: usize = 4;

/// The kernel's `struct file_handle`, with a FUSE file handle in it.
#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    node_high: u32,
    node_low: u32,
    generation: u32,
}

/// The mount that this process serves.
pub struct OwnMount {
    path: PathBuf,
    /// The mount's device, by which it is told from another at the same path. It is `None` if the path could not
    /// be reached.
    device: Option<Device>,
}

impl OwnMount {
    pub fn new(path: PathBuf) -> Self {
        Self { device: mount_point::device(&path).ok(), path }
    }

    /// Has the kernel ask for some files' attributes.
    pub fn refresh_sizes(&self, nodes: &[INodeNo]) -> io::Result<()> {
        self.in_own_thread(|| {
            let root = open(&self.path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
            let mut outcome = Ok(());
            for node in nodes {
                outcome = outcome.and(open_node(&root, *node).and_then(refresh_size));
            }
            outcome
        })
    }

    /// Has the kernel drop every name and inode that is not in use. A reconfiguration with no options does only that.
    pub fn drop_unused(&self) -> io::Result<()> {
        self.in_own_thread(|| {
            Ok(fsconfig_reconfigure(fspick(CWD, &self.path, FsPickFlags::FSPICK_CLOEXEC)?)?)
        })
    }

    /// Runs a step in a thread that has none of this process's descriptors. If the process were killed while
    /// the step waited for an answer, the connection would otherwise stay open and the step wait for ever.
    fn in_own_thread(&self, step: impl FnOnce() -> io::Result<()> + Send) -> io::Result<()> {
        const FIRST_AFTER_STDIO: u32 = 3;
        if Some(mount_point::device(&self.path)?) != self.device {
            return Err(io::Error::other("the mount is no longer at its path"));
        }
        let alone = || {
            #[allow(unsafe_code)]
            // SAFETY: Only this new thread's copies are closed, and `step` uses none but those that it opens.
            if unsafe {
                libc::syscall(libc::SYS_close_range, FIRST_AFTER_STDIO, u32::MAX, libc::CLOSE_RANGE_UNSHARE)
            } < 0
            {
                return Err(io::Error::last_os_error());
            }
            step()
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, alone)?;
            thread.join().unwrap_or_else(|_| Err(io::Error::other("its thread has panicked")))
        })
    }
}

fn refresh_size(file: OwnedFd) -> io::Result<()> {
    let size = |flags| statx(&file, "", AtFlags::EMPTY_PATH | flags, StatxFlags::SIZE);
    for _ in 0..SIZE_TRIES {
        if size(AtFlags::STATX_FORCE_SYNC)?.stx_size == size(AtFlags::STATX_DONT_SYNC)?.stx_size {
            break;
        }
    }
    Ok(())
}

/// Opens an inode that the kernel has, by its node ID.
#[allow(unsafe_code)]
fn open_node(root: &impl AsFd, node: INodeNo) -> io::Result<OwnedFd> {
    const FILEID_INO64_GEN: i32 = 0x81;
    let handle = Handle {
        length: 3 * size_of::<u32>() as u32,
        kind: FILEID_INO64_GEN,
        node_high: (node.0 >> 32) as u32,
        node_low: node.0 as u32,
        generation: 0,
    };
    let flags = libc::O_PATH | libc::O_CLOEXEC;
    // SAFETY: The handle has the kernel's layout, and outlives the call.
    let file = unsafe {
        libc::syscall(libc::SYS_open_by_handle_at, root.as_fd().as_raw_fd(), &raw const handle, flags)
    };
    if file < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: The descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(file as i32) })
}
