//! The redo log, by which a small fsync waits for one sync and no read.
//!
//! A patch waits for the disk four times in a row: the data server reads and journals, and then the parity server does.
//! So a sole writer that syncs often puts its patches off:
//!
//! 1. It sends the bytes, as a numbered *redo record*, to the file's m + 1 *keepers*. They journal it side by side, and
//!    the fsync is answered.
//! 2. Within a second it writes many records' bytes in place, with the usual patches.
//! 3. It then *settles* those records: every server notes their last number in the file's header, and the keepers
//!    drop them. A write that is in no record is acknowledged only after this, or a replay could undo it.
//! 4. If the writer is lost first, the metadata server fences the file and *replays* the records that are not settled.
//!
//! Records are made only while the group has all its servers. A keeper that starts copies what the other keepers have,
//! before it counts as current, so an empty or older disk loses none.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::GroupId;
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::{Piece, StripeMap};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, RedoRecord, RedoWrite, SettleRedo, WriteStamp};
use futures::future::try_join_all;

use super::calls::DataError;
use super::links::DataLinks;
use super::patches;

/// The most bytes of writes in one record. They travel in a request's header, whose size is limited.
pub const RECORD_BYTES: u64 = 56 << 10;

/// Step 1. Each group is sent its own part of the record. Returns whether all of it is durable.
pub async fn keep(links: &DataLinks, map: &StripeMap, record: &RedoRecord) -> Result<bool, DataError> {
    let mut by_group = BTreeMap::<GroupId, Vec<RedoWrite>>::new();
    for write in &record.writes {
        for (piece, bytes) in pieces_of(map, write, range_of(write)) {
            by_group.entry(piece.group).or_default().push(RedoWrite { offset: piece.file_offset, bytes });
        }
    }
    let keepers = &map.rotation().keepers();
    let parts = by_group.into_iter().map(|(group, writes)| {
        let part = Operation::KeepRedo(RedoRecord { writes, ..*record });
        links.call(group, move |absent| match absent {
            None => keepers.clone().map(|keeper| (keeper, part.clone(), Vec::new())).collect(),
            Some(_) => Vec::new(),
        })
    });
    let answers = try_join_all(parts.collect::<Vec<_>>()).await?;
    Ok(answers.iter().all(|answers| answers.absent.is_none() && answers.replies().all(|reply| reply.is_kept)))
}

/// Step 3.
pub async fn settle(links: &DataLinks, map: &StripeMap, settle: SettleRedo) -> Result<(), DataError> {
    let asking = map.groups().iter().map(|group| links.ask_all(*group, Operation::SettleRedo(settle)));
    try_join_all(asking.collect::<Vec<_>>()).await?;
    Ok(())
}

/// Step 4, for the unsettled records of one lease.
///
/// Each byte is written once, with its last value. So it does no harm that a deposed server may be replaying them too.
pub async fn replay(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    records: Vec<RedoRecord>,
) -> Result<(), DataError> {
    let blank = Patch { stamp: Some(stamp), ..Patch::default() };
    // One patch for each piece, since a patch for an absent server may not name a block twice.
    let patches = last_pieces(map, records)
        .into_iter()
        .map(|(piece, bytes)| patches::send(links, vec![(piece, vec![bytes])], blank.clone(), true));
    try_join_all(patches.collect::<Vec<_>>()).await?;
    Ok(())
}

/// The pieces of some records that no later one overwrites.
fn last_pieces(map: &StripeMap, mut records: Vec<RedoRecord>) -> Vec<(Piece, Bytes)> {
    records.sort_by_key(|record| record.number);
    let mut overwritten = SpanSet::default();
    let mut pieces = Vec::new();
    for write in records.iter().rev().flat_map(|record| &record.writes) {
        let Range { start, end } = range_of(write);
        let span = u128::from(start)..u128::from(end);
        let mut visible = SpanSet::from_iter([span.clone()]);
        for hidden in overwritten.within(span.clone()) {
            visible.remove(hidden);
        }
        for part in visible.spans() {
            pieces.extend(pieces_of(map, write, part.start as u64..part.end as u64));
        }
        overwritten.insert(span);
    }
    pieces
}

fn range_of(write: &RedoWrite) -> Range<u64> {
    write.offset..write.offset.saturating_add(write.bytes.len() as u64)
}

/// Cuts a range within a write at the boundaries of segments.
fn pieces_of(map: &StripeMap, write: &RedoWrite, range: Range<u64>) -> impl Iterator<Item = (Piece, Bytes)> {
    map.pieces(range).map(|piece| {
        let start = (piece.file_offset - write.offset) as usize;
        (piece, write.bytes.slice(start..start + piece.length as usize))
    })
}

#[cfg(test)]
mod tests {
    use cpfs_layout::InodeNumber;

    use super::*;

    #[test]
    fn a_replay_writes_each_byte_once_with_its_last_value() {
        let record = |number, offset, bytes: &'static str| RedoRecord {
            number,
            writes: vec![RedoWrite { offset, bytes: bytes.into() }],
            stamp: None,
        };
        // Both keepers have the second.
        let records =
            [record(2, 12, "bb"), record(3, 13, "cc"), record(1, 10, "aaaaaa"), record(2, 12, "bb")];
        let map = StripeMap::new(InodeNumber(1), vec![GroupId(0)]).unwrap();
        let mut pieces = last_pieces(&map, records.into());
        pieces.sort_by_key(|(piece, _)| piece.file_offset);
        let found: Vec<_> = pieces.iter().map(|(piece, bytes)| (piece.file_offset, &bytes[..])).collect();
        assert_eq!(found, [(10, &b"aa"[..]), (12, b"b"), (13, b"cc"), (15, b"a")]);
    }
}
