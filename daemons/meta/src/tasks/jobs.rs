//! The work that the active server does on data servers. Each job can be repeated from its start.

use cpfs_layout::stripe::{STRIPE_BYTES, StripeMap, UnknownLayout};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::{CopyMap, copy_maps, current_copies, stored_as};
use cpfs_net::{Answers, DataError, DataLinks, patches};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    Cleared, DropStripes, Fence, FileState, Inode, LayoutCopy, Reap, Recovered, RemoveFiles, WriteStamp,
    Written,
};
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;

use crate::leader::coordinator::Job;
pub use crate::leader::coordinator::Place;

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Layout(#[from] UnknownLayout),
}

/// Returns the command that records the result.
pub async fn run(job: &Job, links: &DataLinks) -> Result<Kind, JobError> {
    match job {
        Job::Recover(inode) => recover(links, inode).await.map(Kind::Recovered),
        Job::Clear(inode) => clear(links, inode).await.map(Kind::Cleared),
        Job::Remove { places, inodes } => Ok(Kind::Reap(remove(links, places, inodes).await?)),
    }
}

pub async fn ask_groups(
    links: &DataLinks,
    groups: &[GroupId],
    operation: Operation,
) -> Result<Vec<Answers>, DataError> {
    try_join_all(groups.iter().map(|group| links.ask_all(*group, operation.clone())).collect::<Vec<_>>())
        .await
}

/// How far a file is known to be durable and sound, given what its servers say.
pub fn sound_end(inode: &Inode, states: impl Iterator<Item = FileState>) -> u64 {
    let claims = states.filter(|state| state.end_generation >= inode.lease_generation);
    claims.map(|state| state.end).fold(inode.written_end, u64::max)
}

/// 1. Fence one current copy on every server. That shuts the writer out, and drains its deltas.
/// 2. Commit the furthest end that it claimed. Each claim is on two servers, or was never answered.
///    The other copies may differ where it was writing, and are outdated.
/// 3. Clear all that lies past it, which may be fresh stripes that reached only some servers.
async fn recover(links: &DataLinks, inode: &Inode) -> Result<Recovered, JobError> {
    let copies = current_copies(inode)?;
    let lease_generation = inode.lease_generation;
    let fence = |copy: &CopyMap| {
        let index = copy.index;
        let map = copy.map.clone();
        let fence =
            Fence { inode: map.inode().0, lease_generation: lease_generation + 1, ..Fence::default() };
        async move { Ok((index, ask_groups(links, map.groups(), Operation::Fence(fence)).await?)) }
    };
    let (copy, fenced) = links.ask_nearest(&copies, None, fence).await?;
    let states = || fenced.iter().flat_map(Answers::replies).filter_map(|reply| reply.state);
    let end = sound_end(inode, states());
    let mtime = states().filter_map(|state| state.mtime).max();
    tracing::info!(inode = %InodeNumber(inode.number), end, "recovered a file from a lost writer");
    let written = Some(Written { end, mtime, allocated: inode.allocated });
    Ok(Recovered { inode: inode.number, lease_generation, written, copy })
}

/// It waits for each copy that is up, and for at least one that is current.
async fn clear(links: &DataLinks, inode: &Inode) -> Result<Cleared, JobError> {
    let mut left: Vec<_> = copy_maps(inode)?.into_iter().filter(CopyMap::is_written).collect();
    let mut clearing: FuturesUnordered<_> = left
        .iter()
        .cloned()
        .map(|copy| async move { (clear_copy(links, inode, &copy).await, copy) })
        .collect();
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
            Ok(bytes) => allocated = allocated.max(copy.is_current().then_some(bytes)),
            Err(error) if copy.is_current() => return Err(error.into()),
            Err(_) => outdated.push(copy.index),
        }
    }
    outdated.extend(left.iter().map(|copy| copy.index));
    let lease_generation = inode.lease_generation;
    let allocated = allocated.unwrap_or(0);
    Ok(Cleared { inode: inode.number, lease_generation, allocated, outdated })
}

/// Parts of stripes are zeroed through the journal, which keeps their parity. Whole ones are dropped.
async fn clear_copy(links: &DataLinks, inode: &Inode, copy: &CopyMap) -> Result<u64, DataError> {
    let map = &copy.map;
    let range = inode.clearing.unwrap_or_default();
    let lease_generation = inode.lease_generation;
    let first_stripe = range.start.div_ceil(STRIPE_BYTES);
    let end_stripe = range.end / STRIPE_BYTES;
    let head = range.start..range.end.min(first_stripe * STRIPE_BYTES);
    let is_truncation = range.end == u64::MAX;
    let tail = if is_truncation { 0..0 } else { head.end.max(end_stripe * STRIPE_BYTES)..range.end };
    let stamp = WriteStamp { inode: map.inode().0, lease_generation, exclusive: true, end: 0, mtime: None };
    let pieces = copy.held(head).chain(copy.held(tail)).flat_map(|range| map.pieces(range));
    let pieces = pieces.map(|piece| (piece, Vec::new())).collect();
    patches::patch(links, stamp, pieces, true).await?;

    let end_stripe = (!is_truncation).then_some(end_stripe);
    let file_size = is_truncation.then_some(inode.written_end);
    let dropped = drop_stripes(links, map, lease_generation, (first_stripe, end_stripe), file_size).await?;
    let allocated =
        dropped.iter().flat_map(Answers::replies).flat_map(|reply| reply.allocated.iter().copied());
    Ok(allocated.fold(0, u64::saturating_add))
}

/// Drops a copy's stripes from one of the file's to another, or to the end.
pub async fn drop_stripes(
    links: &DataLinks,
    map: &StripeMap,
    lease_generation: u64,
    (first, end): (u64, Option<u64>),
    file_size: Option<u64>,
) -> Result<Vec<Answers>, DataError> {
    let drops = map.groups().iter().enumerate().map(|(position, group)| {
        let drop = DropStripes {
            inode: map.inode().0,
            lease_generation,
            first_stripe: map.stripes_before(position, first),
            end_stripe: end.map(|end| map.stripes_before(position, end)),
            file_size,
        };
        links.ask_all(*group, Operation::DropStripes(drop))
    });
    try_join_all(drops.collect::<Vec<_>>()).await
}

/// A group that is down is left out, and has its share discarded when it returns.
async fn remove(links: &DataLinks, places: &[Place], inodes: &[u64]) -> Result<Reap, DataError> {
    let remove = |&Place { group, is_alternate }: &Place| async move {
        let copy = LayoutCopy { groups: vec![group], is_alternate, ..LayoutCopy::default() };
        let inodes = inodes.iter().map(|inode| stored_as(*inode, &copy).0).collect();
        let removal = links.ask_all(GroupId(group), Operation::Remove(RemoveFiles { inodes }));
        Ok::<_, DataError>(links.unless_down(&[GroupId(group)], removal).await.transpose()?.map(|_| copy))
    };
    let removals: Vec<_> = places.iter().map(remove).collect();
    Ok(Reap {
        inodes: inodes.to_vec(),
        removed: try_join_all(removals).await?.into_iter().flatten().collect(),
    })
}
