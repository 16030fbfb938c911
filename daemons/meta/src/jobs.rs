//! The work that the active server does on data servers. Each job can be repeated from its start.

use cpfs_layout::GroupId;
use cpfs_layout::stripe::{STRIPE_BYTES, UnknownLayout};
use cpfs_net::files::stripe_map;
use cpfs_net::{Answers, DataError, DataLinks, patches};
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    Cleared, DropStripes, Fence, FileState, Inode, Reap, Recovered, RemoveFiles, WriteStamp, Written,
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
                ask_groups(links, groups, Operation::Remove(RemoveFiles { inodes: inodes.clone() })).await?;
                Ok(Kind::Reap(Reap { inodes: inodes.clone() }))
            }
        }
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

/// 1. Fence the file on every server. That shuts the writer out, and drains its deltas.
/// 2. Commit the furthest end that it claimed. Each claim is on two servers, or was never answered.
/// 3. Clear all that lies past it, which may be fresh stripes that reached only some servers.
async fn recover(links: &DataLinks, inode: &Inode) -> Result<Recovered, JobError> {
    let (map, lease_generation) = (stripe_map(inode)?, inode.lease_generation);
    let fence = Operation::Fence(Fence { inode: inode.number, lease_generation: lease_generation + 1 });
    let fenced = ask_groups(links, map.groups(), fence).await?;
    let states = || fenced.iter().flat_map(Answers::replies).filter_map(|reply| reply.state);
    let (end, mtime) = (sound_end(inode, states()), states().filter_map(|state| state.mtime).max());
    tracing::info!(inode = %map.inode(), end, "recovered a file from a lost writer");
    Ok(Recovered {
        inode: inode.number,
        lease_generation,
        written: Some(Written { end, mtime, allocated: inode.allocated }),
    })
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
    let pieces: Vec<_> = map.pieces(head).chain(map.pieces(tail)).map(|piece| (piece, Vec::new())).collect();
    patches::patch(links, stamp, pieces.into_iter(), true).await?;

    let drops = map.groups().iter().enumerate().map(|(position, group)| {
        let drop = DropStripes {
            inode: number,
            lease_generation,
            first_stripe: map.stripes_before(position, first_stripe),
            end_stripe: (!is_truncation).then(|| map.stripes_before(position, end_stripe)),
            file_size: is_truncation.then_some(inode.written_end),
        };
        links.ask_all(*group, Operation::DropStripes(drop))
    });
    let dropped = try_join_all(drops.collect::<Vec<_>>()).await?;
    let allocated =
        dropped.iter().flat_map(Answers::replies).flat_map(|reply| reply.allocated.iter().copied());
    Ok(Cleared { inode: number, lease_generation, allocated: allocated.fold(0, u64::saturating_add) })
}
