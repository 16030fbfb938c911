//! Journalled writes, which both clients and the metadata server send.

use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_layout::stripe::{Piece, Rotation};
use cpfs_layout::{GroupId, Presence};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, PatchPiece, StandIn, WriteStamp};
use futures::future::try_join_all;

use super::calls::{Call, DataError, Recipient};
use super::links::DataLinks;

/// What one server is sent.
#[derive(Default)]
struct Batch {
    pieces: Vec<PatchPiece>,
    /// The bytes of each piece in turn.
    payload: Vec<Bytes>,
}

/// Writes pieces of a file, each with its bytes or, with `zero`, none. They are durable when this returns.
pub async fn patch(
    links: &DataLinks,
    stamp: WriteStamp,
    pieces: Vec<(Piece, Vec<Bytes>)>,
    zero: bool,
) -> Result<(), DataError> {
    send(links, pieces, Patch { stamp: Some(stamp), zero, ..Patch::default() }, false).await
}

/// Sends each server its pieces, in a patch that is otherwise like `blank`.
pub(super) async fn send(
    links: &DataLinks,
    pieces: Vec<(Piece, Vec<Bytes>)>,
    blank: Patch,
    is_replay: bool,
) -> Result<(), DataError> {
    let blank = &blank;
    let mut by_group = BTreeMap::<GroupId, Vec<_>>::new();
    for (piece, bytes) in pieces {
        by_group.entry(piece.group).or_default().push((piece, bytes));
    }
    let patches = by_group.into_iter().map(|(group, pieces)| {
        links.call_planned(group, move |presence| plan(&pieces, blank, is_replay, presence))
    });
    try_join_all(patches.collect::<Vec<_>>()).await?;
    Ok(())
}

/// One call to each server for its own pieces, and one for each absent server that it stands in for.
fn plan(pieces: &[(Piece, Vec<Bytes>)], blank: &Patch, is_replay: bool, presence: Presence) -> Vec<Call> {
    let rotation = Rotation::new(presence.code, blank.stamp.unwrap_or_default().inode());
    let mut batches = BTreeMap::<Recipient, Batch>::new();
    for (piece, bytes) in pieces {
        let batch = batches.entry(Recipient::choose(piece, rotation, presence)).or_default();
        batch.pieces.push(PatchPiece { offset: piece.offset, length: piece.length as u32 });
        batch.payload.extend_from_slice(bytes);
    }
    let mut calls = Vec::with_capacity(batches.len());
    for (recipient, Batch { pieces, payload }) in batches {
        let patch = Patch { pieces, for_absentee: recipient.stands_in_for.is_some(), ..*blank };
        let operation = match recipient.stands_in_for {
            Some(absent) if presence.code.parity() > 1 => {
                Operation::StandIn(StandIn { absent_role: absent.into(), patch: Some(patch), is_replay })
            }
            _ if is_replay => Operation::Replay(patch),
            _ => Operation::Patch(patch),
        };
        calls.push((recipient.role, operation, payload));
    }
    calls
}
