//! Attributes, extended attributes, the targets of symbolic links, and changes of size.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::{Allocate, ByteRange, FileKind, SetAttributes, SetXattr};
use rustix::io::Errno;
use tokio::time::timeout;

use super::layout::{LAYOUT_XATTR, describe_layout};
use crate::data::flush::flush;
use crate::data::pages::evict_stale_pages;
use crate::data::{WriteGuard, quota};
use crate::failure::{Failure, Fallible};
use crate::metadata::space::with_space;
use crate::metadata::{mutate, refresh, refresh_partitions};
use crate::mount::Mount;
use crate::parts::cache::Attributes;
use crate::parts::handles::HandleId;
use crate::parts::pages::Route;

/// A call that waits this long for a directory's barrier holds the directory itself.
const BARRIER_TIMEOUT: Duration = Duration::from_millis(250);

pub async fn attributes(mount: &Mount, inode: InodeNumber) -> Fallible<Attributes> {
    refresh(mount, inode).await?;
    refresh_partitions(mount, inode).await;
    // A kernel that has a directory's attributes goes on to the names that it has kept.
    let barrier = mount.state().evictions.barrier(inode);
    if let Some(eviction) = barrier {
        timeout(BARRIER_TIMEOUT, eviction).await.ok();
    }
    mount.state().attributes(inode)
}

pub async fn set_attributes(mount: &Arc<Mount>, set: SetAttributes) -> Fallible<Attributes> {
    let inode = set.inode();
    if set.size.is_some() || set.mtime.is_some() {
        let shrinks = |size: u64| set.size.is_some_and(|wanted| wanted < size);
        let _guard = change_content(mount, inode, shrinks, Change::SetAttributes(set)).await?;
        if let Some(size) = set.size
            && let Some(watch) = mount.state().write_back.page_watch(inode)
        {
            watch.note_truncation(size);
        }
    } else {
        mutate(mount, Change::SetAttributes(set)).await?;
    }
    // A directory may have been changed by a transaction, whose reply has no records in it.
    if !mount.state().cache.present(inode)?.record().is(FileKind::File) {
        return attributes(mount, inode).await;
    }
    mount.state().attributes(inode)
}

/// fallocate: `grow` extends the file over the range, and `zero` makes the range a hole.
pub async fn allocate(
    mount: &Arc<Mount>,
    handle: HandleId,
    range: Range<u64>,
    grow: bool,
    zero: bool,
) -> Fallible {
    let inode = mount.state().inode_of(handle)?;
    let byte_range = Some(ByteRange { start: range.start, end: range.end });
    let change = Change::Allocate(Allocate { inode: inode.0, range: byte_range, grow, zero });
    // A lease always ends first: whether mtime changes depends on a size that the server must know.
    let attempt = || with_space(mount, || change_content(mount, inode, |_| true, change.clone()));
    let guard = match attempt().await {
        Err(failure) if failure.is(Errno::DQUOT) => {
            let charged_bytes = {
                let state = mount.state();
                let record = state.cache.present(inode)?.record();
                let growth = (range.end - range.start).saturating_sub(record.allocated);
                growth.saturating_mul(record.charged_copies())
            };
            quota::make_room(mount, charged_bytes).await?;
            // This has shard 0 tell the file's shard what the other shards have freed.
            quota::usage(mount).await?;
            attempt().await?
        }
        outcome => outcome?,
    };
    let overlay = if zero { mount.state().watch_hole(inode, range) } else { None };
    drop(guard);
    if let Some(overlay) = overlay {
        evict_stale_pages(mount, inode, Route::Bypass, overlay).await;
    }
    Ok(())
}

/// Makes a change that sets mtime, and that needs the file to have no other writer. `destroys` says from the file's
/// size whether the change takes bytes away, which needs it to have none at all.
async fn change_content(
    mount: &Arc<Mount>,
    inode: InodeNumber,
    destroys: impl FnOnce(u64) -> bool,
    change: Change,
) -> Fallible<WriteGuard> {
    let guard = WriteGuard::lock(mount, inode).await?;
    let must_flush = {
        let state = mount.state();
        let size = state.write_back.size(state.cache.present(inode)?.record());
        state.write_back.lease(inode).is_some_and(|lease| !lease.is_exclusive() || destroys(size))
    };
    if must_flush {
        flush(mount, &[&guard]).await;
    }
    mutate(mount, change).await?;
    let mut state = mount.state();
    state.cache.present_mut(inode)?.note_data_change();
    if let Some(lease) = state.write_back.lease_mut(inode) {
        lease.forget_mtime();
    }
    Ok(guard)
}

pub async fn xattr(mount: &Mount, inode: InodeNumber, name: &[u8]) -> Fallible<Bytes> {
    if name == LAYOUT_XATTR {
        return describe_layout(mount, inode).await;
    }
    refresh(mount, inode).await?;
    let state = mount.state();
    match state.cache.present(inode)?.record().xattrs.iter().find(|xattr| xattr.name == name) {
        Some(xattr) => Ok(xattr.value.clone()),
        None => Err(Failure::new(Errno::NODATA, "there is no such extended attribute")),
    }
}

pub async fn xattr_names(mount: &Mount, inode: InodeNumber) -> Fallible<Vec<Bytes>> {
    refresh(mount, inode).await?;
    let state = mount.state();
    Ok(state.cache.present(inode)?.record().xattrs.iter().map(|xattr| xattr.name.clone()).collect())
}

pub async fn set_xattr(mount: &Mount, set: SetXattr) -> Fallible {
    mutate(mount, Change::SetXattr(set)).await?;
    Ok(())
}

/// A link's target never changes, so it needs no lease. But an inherited inode is only a number.
pub async fn read_link(mount: &Mount, inode: InodeNumber) -> Fallible<Bytes> {
    if mount.state().cache.present(inode)?.record().mode == 0 {
        attributes(mount, inode).await?;
    }
    let target = mount.state().cache.present(inode)?.record().target.clone();
    if target.is_empty() {
        return Err(Failure::new(Errno::INVAL, "the inode is not a symbolic link"));
    }
    Ok(target)
}
