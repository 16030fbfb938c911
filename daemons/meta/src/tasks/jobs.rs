//! The coordinator's jobs on the data servers: recovering a file, clearing a range of one, and removing files.
//!
//! A job ends with a command that records its result. Until that is committed the replicated state still asks for
//! the job, so the next term runs it again. Each can be repeated from its start.

use cpfs_layout::GroupId;
use cpfs_layout::stripe::{StripeMap, UnknownLayout};
use cpfs_net::striping::files::{CopyMap, copy_maps, current_copies, stored_as};
use cpfs_net::striping::{Answers, DataError, DataLinks, patches, redo};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    Cleared, DataReply, DropStripes, Fence, FileState, Inode, LayoutCopy, Reap, Recovered, RedoRecord,
    RemoveFiles, WriteStamp, Written,
};
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use tracing::{Span, debug, debug_span};

use crate::leader::coordinator::{Job, Place};
use crate::leader::{LeaderContext, Proposer};

/// The reason why a job failed.
#[derive(Debug, thiserror::Error)]
enum JobError {
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Layout(#[from] UnknownLayout),
}

/// A range of a file's stripes.
#[derive(Clone, Copy)]
pub struct Stripes {
    pub first: u64,
    /// The stripe after the last, or `None` for all the rest of the file.
    pub end: Option<u64>,
}

pub fn span_of(job: &Job) -> Span {
    match job {
        Job::Recover(inode) => {
            debug_span!("recover", inode = %inode.number(), generation = inode.lease_generation)
        }
        Job::Clear(inode) => {
            debug_span!("clear", inode = %inode.number(), generation = inode.lease_generation)
        }
        Job::Remove { inodes, .. } => debug_span!("remove", files = inodes.len()),
    }
}

/// Runs a job and proposes its result, or tells the coordinator that it failed.
pub async fn run(context: LeaderContext, job: Job, proposer: Proposer) {
    match carry_out(context.data_links(), &job).await {
        Ok(command) => proposer.commit(command).await,
        Err(error) => {
            tracing::error!(%error, "a job on the data servers failed");
            context.with_coordinator(|coordinator| coordinator.job_failed(&job)).ok();
        }
    }
}

/// Returns the command that records the result.
async fn carry_out(links: &DataLinks, job: &Job) -> Result<Kind, JobError> {
    Ok(match job {
        Job::Recover(inode) => Kind::Recovered(recover(links, inode).await?),
        Job::Clear(inode) => Kind::Cleared(clear(links, inode).await?),
        Job::Remove { places, inodes } => Kind::Reap(remove(links, places, inodes).await?),
    })
}

/// Sends one operation to every server of each group.
pub async fn ask_groups(
    links: &DataLinks,
    groups: &[GroupId],
    operation: Operation,
) -> Result<Vec<Answers>, DataError> {
    let asking: Vec<_> = groups.iter().map(|group| links.ask_all(*group, operation.clone())).collect();
    try_join_all(asking).await
}

/// The offset below which every fresh stripe of a file is known to be synced, given what its servers say.
pub fn sound_end(inode: &Inode, states: impl Iterator<Item = FileState>) -> u64 {
    let of_this_lease = states.filter(|state| state.end_generation >= inode.lease_generation);
    of_this_lease.map(|state| state.end).fold(inode.written_end, u64::max)
}

/// Finds out what a lost writer left of a file.
///
/// 1. Fence one current copy on every server. That shuts the writer out, and drains its deltas.
/// 2. Replay the writer's redo records.
/// 3. Commit the furthest end that the writer declared. Each such end is on m + 1 servers, or its write was never
///    answered. The other copies may differ where it was writing, and are outdated.
/// 4. Clear all that lies past that end, which may be fresh stripes that reached only some servers. The commit
///    asks for this as a job of its own.
async fn recover(links: &DataLinks, inode: &Inode) -> Result<Recovered, JobError> {
    let copies = current_copies(inode)?;
    let lease_generation = inode.lease_generation;

    // Step 1.
    let fence = |copy: &CopyMap| {
        let index = copy.index;
        let map = copy.map.clone();
        let fence =
            Fence { inode: map.inode().0, lease_generation: lease_generation + 1, ..Fence::default() };
        async move {
            debug!(copy = index, groups = ?map.groups(), "fencing the lost writer");
            let answers = ask_groups(links, map.groups(), Operation::Fence(fence)).await?;
            Ok((index, map, answers))
        }
    };
    let (copy, map, fenced) = links.ask_nearest(&copies, None, fence).await?;
    debug!(copy, "fenced");

    // Step 2.
    let replies: Vec<_> = fenced.iter().flat_map(Answers::replies).collect();
    let stamp = WriteStamp::of_server(map.inode(), lease_generation + 1);
    redo::replay(links, &map, stamp, unsettled_records(&replies)).await?;

    // Step 3.
    let states = || replies.iter().filter_map(|reply| reply.state);
    let end = sound_end(inode, states());
    debug_assert!(end >= inode.written_end, "a recovery keeps all that was committed");
    let mtime = states().filter_map(|state| state.mtime).max();
    tracing::info!(inode = %inode.number(), end, "recovered a file from a lost writer");
    let written = Some(Written { end, mtime, allocated: inode.allocated });
    Ok(Recovered { inode: inode.number, lease_generation, written, copy })
}

/// The records that a fence has found, and that no server knows to be settled.
///
/// They are all of the last lease that wrote. After a restore, that need not be the one in the file's record.
fn unsettled_records(replies: &[&DataReply]) -> Vec<RedoRecord> {
    let state = replies.iter().filter_map(|reply| reply.state).fold(FileState::default(), FileState::merged);
    let records = replies.iter().flat_map(|reply| &reply.redo_records);
    records.filter(|record| !state.has_settled(record)).cloned().collect()
}

/// Zeroes the inode's `clearing` range. It waits for each copy that is up, and for at least one that is current.
/// Any copy that it does not clear is outdated.
async fn clear(links: &DataLinks, inode: &Inode) -> Result<Cleared, JobError> {
    let mut left: Vec<_> = copy_maps(inode)?.into_iter().filter(CopyMap::is_written).collect();
    debug!(range = ?inode.clearing, copies = left.len(), "clearing");
    let mut clearing: FuturesUnordered<_> = left
        .iter()
        .cloned()
        .map(|copy| async move { (clear_copy(links, inode, &copy).await, copy) })
        .collect();
    // The most that a current copy takes up, once one has been cleared.
    let mut allocated = None;
    let mut outdated = Vec::new();
    loop {
        let can_end = || allocated.is_some() && left.iter().all(|copy| links.is_down(copy.map.groups()));
        let next = tokio::select! {
            biased;
            next = clearing.next() => next,
            () = links.until(can_end) => None,
        };
        let Some((cleared, copy)) = next else { break };
        left.retain(|other| other.index != copy.index);
        match cleared {
            Ok(bytes) if copy.is_current() => allocated = allocated.max(Some(bytes)),
            Ok(_) => {}
            Err(error) if copy.is_current() => return Err(error.into()),
            Err(_) => outdated.push(copy.index),
        }
    }
    outdated.extend(left.iter().map(|copy| copy.index));
    debug!(?outdated, "cleared");
    Ok(Cleared {
        inode: inode.number,
        lease_generation: inode.lease_generation,
        allocated: allocated.unwrap_or(0),
        outdated,
    })
}

/// Parts of stripes are zeroed through the journal, which keeps their parity. Whole ones are dropped.
/// Returns the bytes that the copy then takes up.
async fn clear_copy(links: &DataLinks, inode: &Inode, copy: &CopyMap) -> Result<u64, DataError> {
    let map = &copy.map;
    let range = inode.clearing.unwrap_or_default();
    let lease_generation = inode.lease_generation;
    let stripe_bytes = map.stripe_bytes();
    let first_stripe = range.start.div_ceil(stripe_bytes);
    let end_stripe = range.end / stripe_bytes;
    let is_truncation = range.end == u64::MAX;

    let head = range.start..range.end.min(first_stripe * stripe_bytes);
    let tail = if is_truncation { 0..0 } else { head.end.max(end_stripe * stripe_bytes)..range.end };
    let stamp = WriteStamp::of_server(map.inode(), lease_generation);
    let pieces = copy.held(head).chain(copy.held(tail)).flat_map(|range| map.pieces(range));
    let pieces = pieces.map(|piece| (piece, Vec::new())).collect();
    patches::patch(links, stamp, pieces, true).await?;

    let stripes = Stripes { first: first_stripe, end: if is_truncation { None } else { Some(end_stripe) } };
    let file_size = if is_truncation { Some(inode.written_end) } else { None };
    let dropped = drop_stripes(links, map, lease_generation, stripes, file_size).await?;
    let replies = dropped.iter().flat_map(Answers::replies);
    Ok(replies.flat_map(|reply| reply.allocated.iter().copied()).fold(0, u64::saturating_add))
}

/// Drops some of a file's stripes from one copy.
pub async fn drop_stripes(
    links: &DataLinks,
    map: &StripeMap,
    lease_generation: u64,
    stripes: Stripes,
    file_size: Option<u64>,
) -> Result<Vec<Answers>, DataError> {
    let mut drops = Vec::with_capacity(map.groups().len());
    for (position, group) in map.groups().iter().enumerate() {
        let drop = DropStripes {
            inode: map.inode().0,
            lease_generation,
            first_stripe: map.stripes_before(position, stripes.first),
            end_stripe: stripes.end.map(|end| map.stripes_before(position, end)),
            file_size,
        };
        drops.push(links.ask_all(*group, Operation::DropStripes(drop)));
    }
    try_join_all(drops).await
}

/// Removes deleted files' data. A group that is down is left out, and has its share discarded when it returns.
async fn remove(links: &DataLinks, places: &[Place], inodes: &[u64]) -> Result<Reap, DataError> {
    let removals: Vec<_> = places.iter().map(|place| remove_from(links, *place, inodes)).collect();
    let removed = try_join_all(removals).await?.into_iter().flatten().collect();
    Ok(Reap { inodes: inodes.to_vec(), removed })
}

/// Returns the place as `Reap` records it, or `None` if its group is down.
async fn remove_from(
    links: &DataLinks,
    place: Place,
    inodes: &[u64],
) -> Result<Option<LayoutCopy>, DataError> {
    let group = GroupId(place.group);
    let copy =
        LayoutCopy { groups: vec![group.0], is_alternate: place.is_alternate, ..LayoutCopy::default() };
    let inodes = inodes.iter().map(|inode| stored_as(*inode, &copy).0).collect();
    let removal = links.ask_all(group, Operation::Remove(RemoveFiles { inodes }));
    let Some(removed) = links.unless_down(&[group], removal).await else {
        debug!(%group, "the group is down, and is left out");
        return Ok(None);
    };
    removed?;
    Ok(Some(copy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_writers_records_that_no_server_knows_to_be_settled_are_replayed() {
        let record = |lease_generation, number| RedoRecord {
            stamp: Some(WriteStamp { lease_generation, ..WriteStamp::default() }),
            number,
            writes: Vec::new(),
        };
        // An earlier recovery has fenced the file already.
        let state = FileState { newest_generation: 4, end_generation: 3, ..FileState::default() };
        let redo_records = vec![record(1, 9), record(3, 1), record(3, 2)];
        let keeper = DataReply { state: Some(state), redo_records, ..DataReply::default() };
        let other =
            DataReply { state: Some(FileState { settled_record: 1, ..state }), ..DataReply::default() };
        assert_eq!(unsettled_records(&[&keeper, &other]), [record(3, 2)]);
    }
}
