//! The two ways in which bytes reach the data servers.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::xor_into;
use cpfs_layout::stripe::{SEGMENT_BYTES, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, Role};
use cpfs_net::{Answers, Call, DataError, DataLinks, patches};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Refusal, WriteFresh, WriteStamp};
use futures::future::try_join_all;

use super::extents::Run;
use crate::Errno;

/// For each group, the epoch and the processes that answered. A sync covers only what was taken by
/// the same processes at the same epoch.
pub type Receipts = BTreeMap<GroupId, (u64, Vec<u64>)>;

pub fn receipt((group, answers): (GroupId, Answers)) -> (GroupId, (u64, Vec<u64>)) {
    (group, (answers.epoch, answers.replies().map(|reply| reply.boot).collect()))
}

/// Logs the cause, since an errno cannot carry it.
pub fn errno_of(map: &StripeMap, error: &DataError) -> Errno {
    if error.refusal == Refusal::NoSpace {
        return Errno::NOSPC;
    }
    tracing::error!(inode = %map.inode(), %error, "a data server refused");
    Errno::IO
}

#[derive(Default)]
struct Share {
    data_offset: Option<u64>,
    data: Vec<Bytes>,
    parity_offset: Option<u64>,
    parity: Vec<Bytes>,
}

impl Share {
    fn call(&self, role: Role, stamp: WriteStamp) -> Call {
        let write = WriteFresh {
            stamp: Some(stamp),
            data_offset: self.data_offset.unwrap_or(0),
            data_length: self.data.iter().map(Bytes::len).sum::<usize>() as u32,
            parity_offset: self.parity_offset.unwrap_or(0),
        };
        (role, Operation::WriteFresh(write), [&self.data[..], &self.parity].concat())
    }
}

/// Whole stripes, with parity computed here. They are not durable until they have been synced.
pub async fn write_fresh(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    run: &Run,
    range: Range<u64>,
) -> Result<Receipts, DataError> {
    let mut groups = BTreeMap::<GroupId, [Share; Role::COUNT]>::new();
    for start in range.step_by(STRIPE_BYTES as usize) {
        let (group, role, offset) = map.parity(start / STRIPE_BYTES);
        let (shares, mut parity) =
            (groups.entry(group).or_default(), Vec::with_capacity(SEGMENT_BYTES as usize));
        for piece in map.pieces(start..start + STRIPE_BYTES) {
            let (share, mut within) = (&mut shares[piece.role.index()], 0);
            share.data_offset.get_or_insert(piece.offset);
            for slice in run.slices(piece.file_offset..piece.file_offset + piece.length) {
                match piece.file_offset == start {
                    true => parity.extend_from_slice(&slice),
                    false => xor_into(&mut parity[within..], &slice),
                }
                within += slice.len();
                share.data.push(slice);
            }
        }
        shares[role.index()].parity_offset.get_or_insert(offset);
        shares[role.index()].parity.push(parity.into());
    }
    let writes = groups.into_iter().map(|(group, shares)| async move {
        let plan = |absent| {
            Role::all()
                .filter(|role| Some(*role) != absent)
                .map(|role| shares[role.index()].call(role, stamp))
                .collect()
        };
        Ok(receipt((group, links.call(group, plan).await?)))
    });
    Ok(try_join_all(writes).await?.into_iter().collect())
}

/// Any bytes, through the servers' journals. They are durable when this returns.
pub async fn patch(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    run: &Run,
    range: Range<u64>,
) -> Result<(), DataError> {
    let pieces: Vec<_> = map
        .pieces(range)
        .map(|it| (it, run.slices(it.file_offset..it.file_offset + it.length).collect()))
        .collect();
    patches::patch(links, stamp, pieces.into_iter(), false).await
}
