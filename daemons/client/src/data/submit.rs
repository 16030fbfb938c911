//! Carrying dirty bytes to the data servers. Each write in flight has a task of its own.

use std::iter::once;
use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_net::striping::files::CopyMap;
use cpfs_net::striping::fresh::{self, Receipts};
use cpfs_net::striping::{DataError, patches};
use cpfs_proto::Refusal;
use futures::FutureExt;
use futures::future::join_all;

use super::copies::on_copies;
use super::sync::{await_sync, sync_if_due};
use crate::failure::Failure;
use crate::mount::Mount;
use crate::parts::write_back::{Lease, Progress, Submitted, WrittenOut};
use crate::state::State;

/// Submits what is dirty in a range, and waits until all that is in flight there has completed. Returns `None` if
/// the file has no lease.
pub async fn write_out(mount: &Arc<Mount>, inode: InodeNumber, range: Range<u64>) -> Option<WrittenOut> {
    let completions;
    let progress = {
        let mut state = mount.state();
        completions = begin_write_out(mount, &mut state, inode, range);
        state.write_back.lease(inode)?.progress()
    };
    join_all(completions).await;
    Some(progress)
}

/// The first half of [`write_out`]. Returns the completions to wait for.
pub fn begin_write_out(
    mount: &Arc<Mount>,
    state: &mut State,
    inode: InodeNumber,
    range: Range<u64>,
) -> Vec<Progress> {
    if state.write_back.lease(inode).is_some_and(|lease| lease.is_dirty_in(&range)) {
        submit_dirty(mount, state, inode, u64::MAX);
    }
    let Some(lease) = state.write_back.lease_mut(inode) else { return Vec::new() };
    let completions = hurry(mount, lease, once(range));
    if !completions.is_empty() {
        tracing::debug!(%inode, writes = completions.len(), "waiting for writes in flight");
    }
    completions
}

/// The completions of the writes in flight that touch some ranges, which are in order. Those writes then wait for
/// no more to be synced with.
pub fn hurry(
    mount: &Arc<Mount>,
    lease: &mut Lease,
    ranges: impl Iterator<Item = Range<u64>> + Clone,
) -> Vec<Progress> {
    let completions = lease.hurry(ranges);
    if !completions.is_empty() {
        sync_if_due(mount, lease);
    }
    completions
}

/// The same for the oldest write in flight.
pub fn hurry_oldest(mount: &Arc<Mount>, lease: &mut Lease) -> Option<Progress> {
    let range = lease.oldest_in_flight()?;
    hurry(mount, lease, once(range)).into_iter().next()
}

/// Submits a file's dirty bytes before an offset.
pub fn submit_dirty(mount: &Arc<Mount>, state: &mut State, inode: InodeNumber, before: u64) {
    let payloads = state.write_back.take_dirty(inode, before);
    let Some(lease) = state.write_back.lease_mut(inode) else { return };
    for payload in payloads {
        let earlier = hurry(mount, lease, payload.ranges());
        lease.submit(payload, |write| {
            tokio::spawn(carry(mount.clone(), write, earlier)).map(drop).boxed().shared()
        });
    }
}

/// The task of one write in flight. It begins when the earlier writes to the same bytes have completed.
async fn carry(mount: Arc<Mount>, write: Submitted, earlier: Vec<Progress>) {
    let inode = write.targets.inode();
    let _sent = write.sent.clone().drop_guard();
    join_all(earlier).await;
    let is_usable = mount.state().write_back.lease(inode).is_some_and(Lease::is_usable);
    // The handles have their error already if the lease has failed or is lost.
    let outcome = if is_usable { write.lost.run_until_cancelled(send(&mount, &write)).await } else { None };
    let mut state = mount.state();
    if let Some(Err(error)) = outcome {
        fail(&mut state, inode, error);
    }
    state.write_back.complete(&write);
    if let Some(lease) = state.write_back.lease_mut(inode) {
        sync_if_due(&mount, lease);
    }
    state.record_writer(inode);
}

/// Fails a file's lease, since a data server has refused one of its writes.
pub fn fail(state: &mut State, inode: InodeNumber, error: DataError) {
    let is_fenced = error.refusal == Refusal::Fenced;
    if is_fenced {
        tracing::debug!(%inode, "a write has met a fence");
    }
    if error.refusal == Refusal::Damaged
        && let Some(lease) = state.write_back.lease_mut(inode)
    {
        lease.redo_mut().note_damage();
    }
    // No call waits for this write, so this is where its failure becomes a bare errno.
    let errno = Failure::of_data_server(inode, error).report();
    state.fail_writes(inode, errno, is_fenced);
}

/// The write is durable on every current copy when this succeeds.
async fn send(mount: &Arc<Mount>, write: &Submitted) -> Result<(), DataError> {
    if write.payload.is_fresh() {
        send_fresh(mount, write).await?;
    } else {
        on_copies(mount, &write.targets, |copy| patch(mount, copy, write)).await?;
    }
    // A move deletes the old copy with its fence, so a write to it could succeed wrongly. The success can be
    // trusted only while the session is live.
    mount.wait_for_session_lease(write.targets.inode().shard()).await.ok();
    Ok(())
}

/// The bytes are kept until they are synced, and sent again if a server or the epoch changes first.
async fn send_fresh(mount: &Arc<Mount>, write: &Submitted) -> Result<(), DataError> {
    let inode = write.targets.inode();
    loop {
        let taken = on_copies(mount, &write.targets, |copy| write_fresh(mount, copy, write)).await?;
        write.sent.cancel();
        let is_durable = await_sync(mount, inode, write.payload.span(), taken).await?;
        if is_durable {
            return Ok(());
        }
        tracing::debug!(%inode, range = ?write.payload.span(), "a sync missed fresh stripes, which are sent again");
    }
}

async fn write_fresh(mount: &Mount, copy: &CopyMap, write: &Submitted) -> Result<Vec<Receipts>, DataError> {
    let stamp = write.stamp.stored_as(copy.map.inode());
    let (run, whole) = &write.payload.pieces()[0];
    let mut taken = Vec::new();
    for range in copy.held(whole.clone()) {
        taken.push(fresh::write(&mount.links, &copy.map, stamp, range, |range| run.slices(range)).await?);
    }
    Ok(taken)
}

/// Writes any bytes, through the servers' journals. They are durable when this returns.
async fn patch(mount: &Mount, copy: &CopyMap, write: &Submitted) -> Result<(), DataError> {
    let mut pieces = Vec::new();
    for (run, range) in write.payload.pieces() {
        for piece in copy.held(range.clone()).flat_map(|range| copy.map.pieces(range)) {
            let bytes = run.slices(piece.file_offset..piece.file_offset + piece.length).collect();
            pieces.push((piece, bytes));
        }
    }
    patches::patch(&mount.links, write.stamp.stored_as(copy.map.inode()), pieces, false).await
}
