//! Fresh stripes, which are whole and are not journalled.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::xor_into;
use cpfs_layout::stripe::{SEGMENT_BYTES, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{SyncFiles, WriteFresh, WriteStamp};
use futures::future::try_join_all;

use crate::{Answers, Call, DataError, DataLinks};

/// For each group, the epoch and the processes that answered. A sync covers only what was taken by
/// the same processes at the same epoch.
pub type Receipts = BTreeMap<GroupId, (u64, Vec<u64>)>;

fn receipt((group, answers): (GroupId, Answers)) -> (GroupId, (u64, Vec<u64>)) {
    (group, (answers.epoch, answers.replies().map(|reply| reply.boot).collect()))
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
pub async fn write<Slices: Iterator<Item = Bytes>>(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    range: Range<u64>,
    slices: impl Fn(Range<u64>) -> Slices,
) -> Result<Receipts, DataError> {
    let mut groups = BTreeMap::<GroupId, [Share; Role::COUNT]>::new();
    for start in range.step_by(STRIPE_BYTES as usize) {
        let (group, role, offset) = map.parity(start / STRIPE_BYTES);
        let shares = groups.entry(group).or_default();
        let mut parity = Vec::with_capacity(SEGMENT_BYTES as usize);
        for piece in map.pieces(start..start + STRIPE_BYTES) {
            let share = &mut shares[piece.role.index()];
            let mut within = 0;
            share.data_offset.get_or_insert(piece.offset);
            for slice in slices(piece.file_offset..piece.file_offset + piece.length) {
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

/// Syncs a copy on each group that gave any of these receipts.
pub async fn sync(links: &DataLinks, map: &StripeMap, taken: &[&Receipts]) -> Result<Receipts, DataError> {
    let groups: BTreeSet<_> = taken.iter().flat_map(|receipts| receipts.keys().copied()).collect();
    let request = Operation::Sync(SyncFiles { inodes: vec![map.inode().0], has_fresh: true });
    let syncs: Vec<_> = groups.iter().map(|group| links.ask_all(*group, request.clone())).collect();
    Ok(groups.into_iter().zip(try_join_all(syncs).await?).map(receipt).collect())
}

/// If not, the stripes must be sent again.
pub fn is_covered(taken: &Receipts, synced: &Receipts) -> bool {
    taken.iter().all(|(group, receipt)| synced.get(group) == Some(receipt))
}
