//! Opening, closing, syncing and releasing.
//!
//! A handle may have many descriptors. Each is *closed*, and after the last the handle is *released*.

use std::sync::Arc;

use cpfs_layout::InodeNumber;
use rustix::io::Errno;

use super::create::await_staged;
use super::locks::unlock_handle;
use crate::current_call::CallNumber;
use crate::data::flush::flush;
use crate::data::{WriteGuard, current_view, make_safe, sync_writes};
use crate::failure::{Failure, Fallible};
use crate::metadata::after_deferred;
use crate::mount::Mount;
use crate::parts::handles::{Access, Handle, HandleId};
use crate::parts::write_back::{Lease, Writer};
use crate::state::Opened;

pub fn open(mount: &Arc<Mount>, inode: InodeNumber, access: Access) -> Fallible<Opened> {
    let mut state = mount.state();
    // A predecessor may have opened a handle for this call.
    if let Some(handle) = state.interrupted.take_opened(CallNumber::current()).map(HandleId) {
        if state.handles.get(handle).is_ok_and(|open| open.inode() == inode) {
            return Ok(Opened { handle, keep_pages: false });
        }
        // The name that was opened leads elsewhere by now.
        let own_mount = mount.clone();
        mount.spawn(async move {
            release(&own_mount, handle).await.ok();
        });
    }
    state.open(inode, access)
}

/// What is written is durable and redundant when this returns. The file keeps its lease.
pub async fn close(mount: &Arc<Mount>, handle: HandleId) -> Fallible {
    let (inode, access) = inode_and_access(mount.state().handles.usable(handle)?);
    if access.write {
        make_safe(mount, inode).await;
    }
    await_staged(mount, inode).await;
    match mount.state().handles.usable(handle)?.close_descriptor() {
        Some(errno) => Err(Failure::of_earlier_write(errno)),
        None => Ok(()),
    }
}

pub async fn release(mount: &Arc<Mount>, handle: HandleId) -> Fallible {
    let (inode, access) = inode_and_access(mount.state().handles.get(handle)?);
    let unlocked = unlock_handle(mount, inode, handle).await;
    // A mapping can write after the last close.
    if access.write {
        make_safe(mount, inode).await;
    }
    match mount.state().remove_handle(handle, inode, access) {
        Some(errno) => Err(Failure::of_earlier_write(errno)),
        None => unlocked,
    }
}

fn inode_and_access(handle: &Handle) -> (InodeNumber, Access) {
    (handle.inode(), handle.access())
}

/// What was written to the file, by any client, is on disk when this returns.
pub async fn fsync(mount: &Arc<Mount>, handle: HandleId) -> Fallible {
    let inode = mount.state().inode_of(handle)?;
    // A program that syncs each file gains nothing from preallocated inodes.
    after_deferred(mount, |state| state.runs.end_creates()).await;
    let guard = WriteGuard::lock(mount, inode).await?;
    sync_writes(mount, &guard).await;
    let has_failed;
    let has_lost_writes;
    let has_lease;
    {
        let state = mount.state();
        let lease = state.write_back.lease(inode);
        has_failed = lease.is_some_and(Lease::has_failed);
        has_lost_writes = lease.is_some_and(Lease::has_lost_writes);
        has_lease = lease.is_some_and(|lease| !lease.is_lost());
    }
    if has_failed {
        flush(mount, &[&guard]).await;
    }
    drop(guard);
    // Another client's lease is recalled, or a lost one recovered, and either way the file is synced.
    if !has_lease {
        current_view(mount, inode, 0..0).await?;
    }
    let mut state = mount.state();
    state.check_handle(handle)?;
    state.cache.present(inode)?;
    let errno = match state.write_back.writer_mut(inode).and_then(Writer::take_unreported) {
        Some(errno) => errno,
        None if has_lost_writes => Errno::IO,
        None => return Ok(()),
    };
    state.log.record_failure(CallNumber::current());
    state.record_writer(inode);
    Err(Failure::of_earlier_write(errno))
}
