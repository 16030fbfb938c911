//! Getting a view of a file, and fetching by it.
//!
//! A view can go out of date in two ways. The file *moves* if its current copies change, and the view is
//! *overtaken* if a writer fences the file after the view was taken.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_net::striping::{self, DataError};
use cpfs_proto::Refusal;
use cpfs_proto::request::Operation;
use futures::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use super::flush::flush;
use super::submit::write_out;
use super::write_mutex::WriteGuard;
use crate::failure::{Failure, Fallible};
use crate::metadata::request;
use crate::mount::Mount;
use crate::parts::read_ahead::Fetch;
use crate::parts::write_back::Lease;
use crate::state::View;

/// Waits until the data servers have all that anyone has written in a range.
pub async fn current_view(mount: &Arc<Mount>, inode: InodeNumber, range: Range<u64>) -> Fallible<View> {
    let written_out = write_out(mount, inode, range).await;
    give_up_for_replay(mount, inode).await?;
    let is_current = {
        let state = mount.state();
        state.cache.present(inode)?;
        state.owns_data(inode) && state.sessions.has_lease(inode.shard())
    };
    if !is_current {
        begin_read(mount, inode).await?;
    }
    loop {
        if let Some(view) = mount.state().view(inode, written_out)? {
            return Ok(view);
        }
        begin_read(mount, inode).await?;
    }
}

/// Returns a lease that has failed with redo records, so that the server replays them before the file is read.
async fn give_up_for_replay(mount: &Arc<Mount>, inode: InodeNumber) -> Fallible {
    let awaits_replay = || mount.state().write_back.lease(inode).is_some_and(Lease::awaits_replay);
    if awaits_replay() {
        let guard = WriteGuard::lock(mount, inode).await?;
        if awaits_replay() {
            flush(mount, &[&guard]).await;
        }
    }
    Ok(())
}

/// Gets the file's record, after the server has recalled any other client's exclusive lease.
async fn begin_read(mount: &Mount, inode: InodeNumber) -> Fallible {
    tracing::debug!(%inode, "asking for a read lease");
    request(mount, Operation::BeginRead(inode.0)).await?;
    Ok(())
}

/// Reads a range from the nearest copy that answers.
pub async fn fetch(mount: &Mount, view: &View, range: Range<u64>) -> Result<Bytes, DataError> {
    let ask = |copy| {
        let source = view.source(copy);
        let range = range.clone();
        async move { striping::fetch::fetch(&mount.links, &source, range).await }
    };
    mount.links.ask_nearest(&view.copies, mount.options.zone.as_deref(), ask).await
}

/// Begins the same in a task of its own, which stops if nobody wants the bytes any more.
pub fn begin_fetch(mount: &Arc<Mount>, view: View, range: Range<u64>) -> Fetch {
    let mount = mount.clone();
    let wanted = range.clone();
    let task = AbortOnDropHandle::new(tokio::spawn(async move { fetch(&mount, &view, wanted).await }));
    Fetch { range, bytes: task.map(|joined| joined.ok()?.ok()).boxed().shared() }
}

/// Runs a read, and returns `None` if its answer is in doubt.
///
/// A copy that a file has left reads as zeros once it is removed. That waits until each client has heard of the move
/// or lost its session, so only then is an answer in doubt.
pub async fn unless_moved<T>(mount: &Mount, view: &View, reading: impl Future<Output = T>) -> Option<T> {
    let answer = view.moving.run_until_cancelled(reading).await?;
    let state = mount.state();
    let is_sound = state.sessions.has_lease(view.inode.shard()) && !view.moving.is_cancelled();
    if is_sound { Some(answer) } else { None }
}

/// Succeeds if a read was refused because its view was overtaken, so that it can be made again.
pub async fn require_overtaken(mount: &Mount, view: &View, error: DataError) -> Fallible {
    let inode = view.inode;
    if error.refusal == Refusal::Fenced {
        tracing::debug!(%inode, generation = view.lease_generation, "a read has met a fence");
        begin_read(mount, inode).await?;
        if mount.state().cache.present(inode)?.record().lease_generation != view.lease_generation {
            return Ok(());
        }
    }
    Err(Failure::of_data_server(inode, error))
}
