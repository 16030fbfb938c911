//! Fresh stripes, which are whole and are not journalled.
//!
//! The writer computes their parity, and keeps their bytes until a sync has covered them. A *receipt* says
//! which processes of a group took a write or made a sync, and at which epoch.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::parity::StripeParity;
use cpfs_layout::stripe::{Part, SEGMENT_BYTES, StripeMap};
use cpfs_layout::{GroupId, Presence, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{SyncFiles, WriteFresh, WriteStamp};
use futures::future::try_join_all;

use super::calls::{Answers, Call, DataError};
use super::links::DataLinks;

/// Receipts by group. Each is the epoch, and the boot number of each process that answered. A sync covers
/// only what was taken by the same processes at the same epoch.
pub type Receipts = BTreeMap<GroupId, (u64, Vec<u64>)>;

fn receipt((group, answers): (GroupId, Answers)) -> (GroupId, (u64, Vec<u64>)) {
    (group, (answers.epoch, answers.replies().map(|reply| reply.boot).collect()))
}

/// One server's segments of some stripes. Those of each kind follow on from each other in its local file.
#[derive(Default)]
struct Segments {
    data_offset: Option<u64>,
    data: Vec<Bytes>,
    parity_offset: Option<u64>,
    parity: Vec<Bytes>,
}

impl Segments {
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

/// Writes whole stripes with their parity. They are not durable until they have been synced.
///
/// `slices` gives the bytes of any part of `range`, in order.
pub async fn write<Slices: Iterator<Item = Bytes>>(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    range: Range<u64>,
    slices: impl Fn(Range<u64>) -> Slices,
) -> Result<Receipts, DataError> {
    let is_whole = |offset: u64| offset.is_multiple_of(map.stripe_bytes());
    debug_assert!(
        range.is_empty() || is_whole(range.start) && is_whole(range.end),
        "fresh stripes are whole"
    );
    let writes = encode(map, range, &slices).into_iter().map(|(group, servers)| async move {
        let plan = |presence: Presence| {
            let present = map.code().roles().filter(|role| !presence.absent.contains(*role));
            present.map(|role| servers[role.index()].call(role, stamp)).collect()
        };
        Ok(receipt((group, links.call_planned(group, plan).await?.1)))
    });
    Ok(try_join_all(writes).await?.into_iter().collect())
}

/// Deals out the stripes' data segments to their servers, with no copy, and adds each stripe's parities.
fn encode<Slices: Iterator<Item = Bytes>>(
    map: &StripeMap,
    range: Range<u64>,
    slices: impl Fn(Range<u64>) -> Slices,
) -> BTreeMap<GroupId, Vec<Segments>> {
    let code = map.code();
    let rotation = map.rotation();
    let mut groups = BTreeMap::<GroupId, Vec<Segments>>::new();
    for start in range.step_by(map.stripe_bytes() as usize) {
        let (group, stripe) = map.locate(start / map.stripe_bytes());
        let servers =
            groups.entry(group).or_insert_with(|| code.roles().map(|_| Segments::default()).collect());
        let mut parities: Vec<_> =
            rotation.parities(stripe).map(|role| (role, StripeParity::default())).collect();
        for (index, piece) in map.pieces(start..start + map.stripe_bytes()).enumerate() {
            let server = &mut servers[piece.role.index()];
            server.data_offset.get_or_insert(piece.offset);
            let mut within = 0;
            for slice in slices(piece.file_offset..piece.file_offset + piece.length) {
                for (position, (_, parity)) in (code.data()..).zip(&mut parities) {
                    parity.add_multiple(within, &slice, code.coefficient(position, index));
                }
                within += slice.len();
                server.data.push(slice);
            }
            debug_assert_eq!(within as u64, SEGMENT_BYTES, "a fresh stripe is made of whole segments");
        }
        for (role, parity) in parities {
            let server = &mut servers[role.index()];
            server.parity_offset.get_or_insert_with(|| rotation.offset_of(role, Part::Parity, stripe));
            server.parity.push(parity.into_bytes().into());
        }
    }
    groups
}

/// Syncs a copy on each group that gave any of these receipts.
pub async fn sync(links: &DataLinks, map: &StripeMap, taken: &[&Receipts]) -> Result<Receipts, DataError> {
    let groups: BTreeSet<_> = taken.iter().flat_map(|receipts| receipts.keys().copied()).collect();
    let request = Operation::Sync(SyncFiles { inodes: vec![map.inode().0], has_fresh: true });
    let syncs: Vec<_> = groups.iter().map(|group| links.ask_all(*group, request.clone())).collect();
    Ok(groups.into_iter().zip(try_join_all(syncs).await?).map(receipt).collect())
}

/// Whether a sync made a write durable. If not, the stripes must be sent again.
pub fn is_covered(taken: &Receipts, synced: &Receipts) -> bool {
    taken.iter().all(|(group, receipt)| synced.get(group) == Some(receipt))
}
