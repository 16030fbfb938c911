//! The work that the active server does on data servers. Each job can be repeated from its start.

use std::collections::BTreeMap;
use std::ops::Range;

use cpfs_layout::stripe::{STRIPE_BYTES, StripeMap, UnknownLayout};
use cpfs_layout::{GroupId, Role};
use cpfs_net::files::{ask_all, first_bad_stripe, stripe_map};
use cpfs_net::{DataError, DataLinks};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    Cleared, DataReply, DropStripes, Fence, Inode, Patch, PatchPiece, Reap, Recovered, RemoveFiles, SyncFile,
    SyncFiles, WriteStamp, Written,
};
use futures::future::try_join_all;

pub enum Job {
    /// Finds out what a lost writer left.
    Recover(Inode),
    /// Zeroes the inode's `clearing`.
    Clear(Inode),
    Remove {
        groups: Vec<GroupId>,
        inodes: Vec<u64>,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Layout(#[from] UnknownLayout),
}

impl Job {
    /// Returns the command that records the result.
    pub async fn run(&self, links: &DataLinks) -> Result<Kind, JobError> {
        match self {
            Self::Recover(inode) => recover(links, inode).await.map(Kind::Recovered),
            Self::Clear(inode) => clear(links, inode).await.map(Kind::Cleared),
            Self::Remove { groups, inodes } => {
                let servers = groups.iter().flat_map(|group| Role::all().map(|role| (*group, role)));
                ask_all(links, servers, Operation::Remove(RemoveFiles { inodes: inodes.clone() })).await?;
                Ok(Kind::Reap(Reap { inodes: inodes.clone() }))
            }
        }
    }
}

/// 1. Fence the file on every server. That shuts the writer out, and drains its deltas.
/// 2. Verify the stripes that it may have written fresh and not synced. The rest were journalled.
/// 3. Sync them, so that what is found now is still so after a power cut.
/// 4. Commit the size, cut at the first stripe that was never completed.
async fn recover(links: &DataLinks, inode: &Inode) -> Result<Recovered, JobError> {
    let (map, lease_generation) = (stripe_map(inode)?, inode.lease_generation + 1);
    let fenced =
        ask_all(links, map.servers(), Operation::Fence(Fence { inode: inode.number, lease_generation }))
            .await?;
    let states = || fenced.iter().map(|reply| reply.state.unwrap_or_default());
    let durable_end = states().map(|state| state.synced_end).min().unwrap_or(0).max(inode.written_end);
    let end = states().map(|state| state.end).fold(durable_end, u64::max);

    let doubtful = durable_end.div_ceil(STRIPE_BYTES).saturating_mul(STRIPE_BYTES)..u64::MAX - STRIPE_BYTES;
    // A power cut can keep stripes and lose the note of their end, so whatever lies past it goes too.
    let cut = match inode.exclusive {
        true => Some(first_bad_stripe(links, &map, doubtful).await?.map_or(end, |bad| bad.min(end))),
        false => None,
    };
    tracing::info!(inode = %map.inode(), end, ?cut, "recovered a file from a lost writer");

    let files =
        vec![SyncFile { inode: inode.number, lease_generation, has_fresh: true, synced_end: 0, boot: None }];
    let allocated =
        total_allocated(&ask_all(links, map.servers(), Operation::Sync(SyncFiles { files })).await?);
    let written = Some(Written { end, mtime: states().filter_map(|state| state.mtime).max(), allocated });
    Ok(Recovered { inode: inode.number, lease_generation: inode.lease_generation, written, cut })
}

/// Parts of stripes are zeroed through the journal, which keeps their parity. Whole ones are dropped.
async fn clear(links: &DataLinks, inode: &Inode) -> Result<Cleared, JobError> {
    let (map, range) = (stripe_map(inode)?, inode.clearing.unwrap_or_default());
    let (number, lease_generation) = (inode.number, inode.lease_generation);
    let (first_stripe, end_stripe) = (range.start.div_ceil(STRIPE_BYTES), range.end / STRIPE_BYTES);
    let head = range.start..range.end.min(first_stripe * STRIPE_BYTES);
    let is_truncation = range.end == u64::MAX;
    let tail = if is_truncation { 0..0 } else { head.end.max(end_stripe * STRIPE_BYTES)..range.end };
    let stamp = WriteStamp { inode: number, lease_generation, exclusive: true, end: 0, mtime: None };
    zero(links, &map, stamp, [head, tail]).await?;

    let drops = map.groups().iter().enumerate().map(|(position, group)| {
        let drop = DropStripes {
            inode: number,
            lease_generation,
            first_stripe: map.stripes_before(position, first_stripe),
            end_stripe: (!is_truncation).then(|| map.stripes_before(position, end_stripe)),
            file_size: is_truncation.then_some(range.start),
        };
        ask_all(links, Role::all().map(|role| (*group, role)), Operation::DropStripes(drop))
    });
    let allocated = total_allocated(&try_join_all(drops).await?.concat());
    Ok(Cleared { inode: number, lease_generation, allocated })
}

async fn zero(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    ranges: [Range<u64>; 2],
) -> Result<(), DataError> {
    let mut by_server = BTreeMap::<_, Vec<PatchPiece>>::new();
    for piece in ranges.into_iter().flat_map(|range| map.pieces(range)) {
        let pieces = by_server.entry((piece.group, piece.role)).or_default();
        pieces.push(PatchPiece { offset: piece.offset, length: piece.length as u32 });
    }
    let patch = |pieces| Operation::Patch(Patch { stamp: Some(stamp), pieces, zero: true });
    try_join_all(by_server.into_iter().map(|(server, pieces)| links.call(server, patch(pieces), &[])))
        .await?;
    Ok(())
}

fn total_allocated(replies: &[DataReply]) -> u64 {
    replies.iter().flat_map(|reply| &reply.allocated).fold(0, |total, bytes| total.saturating_add(*bytes))
}
