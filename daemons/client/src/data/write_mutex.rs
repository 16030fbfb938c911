//! Taking a file's write mutex.

use std::sync::Arc;

use cpfs_layout::InodeNumber;
use rustix::io::Errno;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::failure::{Failure, Fallible};
use crate::mount::Mount;

/// The right to write to a file, and to begin or end its lease.
pub struct WriteGuard {
    inode: InodeNumber,
    _guard: OwnedMutexGuard<()>,
}

impl WriteGuard {
    pub async fn lock(mount: &Mount, inode: InodeNumber) -> Fallible<Self> {
        let mutex = mutex_of(mount, inode).ok_or(Failure::new(Errno::STALE, "the file is not held"))?;
        Ok(Self { inode, _guard: mutex.lock_owned().await })
    }

    pub fn try_lock(mount: &Mount, inode: InodeNumber) -> Option<Self> {
        Some(Self { inode, _guard: mutex_of(mount, inode)?.try_lock_owned().ok()? })
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }
}

fn mutex_of(mount: &Mount, inode: InodeNumber) -> Option<Arc<Mutex<()>>> {
    let mut state = mount.state();
    state.cache.get(inode)?;
    Some(state.write_back.ensure_writer(inode).write_mutex())
}
