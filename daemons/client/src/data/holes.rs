//! SEEK_DATA and SEEK_HOLE. They are right to within a stripe, and never call data a hole.

use std::sync::Arc;

use cpfs_layout::levels::MAPPING_HOLES;
use cpfs_layout::stripe::SEGMENT_BYTES;
use cpfs_layout::{Code, InodeNumber};
use cpfs_net::striping::{self, DataError};
use rustix::io::Errno;

use super::fetch::{current_view, require_overtaken, unless_moved};
use super::pages::write_back_pages;
use crate::failure::{Failure, Fallible};
use crate::mount::Mount;
use crate::parts::handles::HandleId;
use crate::state::View;

pub async fn seek_data(mount: &Arc<Mount>, handle: HandleId, offset: u64) -> Fallible<u64> {
    let inode = mount.state().inode_of(handle)?;
    let mut data = next_data(mount, &view_from(mount, inode, offset).await?, offset).await?;
    // A mapping may have stored to what the servers take for a hole.
    if data != Some(offset) && write_back_pages(mount, inode, offset..data.unwrap_or(u64::MAX)).await {
        data = next_data(mount, &view_from(mount, inode, offset).await?, offset).await?;
    }
    data.ok_or(Failure::new(Errno::NXIO, "there is no data after the offset"))
}

pub async fn seek_hole(mount: &Arc<Mount>, handle: HandleId, offset: u64) -> Fallible<u64> {
    let inode = mount.state().inode_of(handle)?;
    let view = view_from(mount, inode, offset).await?;
    let hole = next_hole(mount, &view, offset).await?;
    if hole < view.size && write_back_pages(mount, inode, hole..u64::MAX).await {
        return next_hole(mount, &view_from(mount, inode, offset).await?, offset).await;
    }
    Ok(hole)
}

async fn view_from(mount: &Arc<Mount>, inode: InodeNumber, offset: u64) -> Fallible<View> {
    // The whole of the first stripe counts, so it must all have been sent, whatever its code.
    let longest_stripe = u64::from(Code::MOST_DATA) * SEGMENT_BYTES;
    let view = current_view(mount, inode, offset.saturating_sub(longest_stripe)..u64::MAX).await?;
    if offset >= view.size {
        return Err(Failure::new(Errno::NXIO, "the offset is past the end of the file"));
    }
    Ok(view)
}

async fn next_data(mount: &Mount, view: &View, offset: u64) -> Fallible<Option<u64>> {
    if offset >= view.written_end {
        return Ok(None);
    }
    if view.is_dense {
        return Ok(Some(offset));
    }
    let ask = |copy| {
        let source = view.source(copy);
        async move { striping::holes::next_data(&mount.links, &source, offset).await }
    };
    let asking = mount.links.ask_nearest(&view.copies, mount.options.zone.as_deref(), ask);
    Ok(unless_changing(mount, view, asking).await?.unwrap_or(Some(offset)))
}

async fn next_hole(mount: &Mount, view: &View, offset: u64) -> Fallible<u64> {
    let last_hole = view.written_end.min(view.size).max(offset);
    if offset >= view.written_end || view.is_dense {
        return Ok(last_hole);
    }
    if !MAPPING_HOLES.is_in(mount.feature_level()) {
        return Ok(probe_for_hole(mount, view, offset).await?.min(last_hole));
    }
    let ask = |copy| {
        let source = view.source(copy);
        async move { striping::holes::next_hole(&mount.links, &source, offset).await }
    };
    let asking = mount.links.ask_nearest(&view.copies, mount.options.zone.as_deref(), ask);
    Ok(unless_changing(mount, view, asking).await?.map_or(view.size, |hole| hole.min(last_hole)))
}

/// At level 1 the servers can only say where data is. The probes are at doubling distances, and may miss a hole.
async fn probe_for_hole(mount: &Mount, view: &View, offset: u64) -> Fallible<u64> {
    let stripe_bytes = Code::DEFAULT.stripe_bytes();
    let mut probe = offset;
    let mut step = stripe_bytes;
    while probe < view.size && next_data(mount, view, probe).await? == Some(probe) {
        probe = probe / stripe_bytes * stripe_bytes + step;
        step *= 2;
    }
    Ok(probe)
}

/// Returns `None` if the file was written or moved meanwhile, so that anything may be data.
async fn unless_changing<T>(
    mount: &Mount,
    view: &View,
    asking: impl Future<Output = Result<T, DataError>>,
) -> Fallible<Option<T>> {
    match unless_moved(mount, view, asking).await {
        Some(Ok(answer)) => Ok(Some(answer)),
        Some(Err(error)) => {
            require_overtaken(mount, view, error).await?;
            Ok(None)
        }
        None => Ok(None),
    }
}
