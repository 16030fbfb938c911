//! Journalled writes, which both clients and the metadata server send.

use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_layout::stripe::{Part, Piece, Rotation};
use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, PatchPiece, WriteStamp};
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
    send(links, pieces, Patch { stamp: Some(stamp), zero, ..Patch::default() }, Operation::Patch).await
}

/// Sends each server its pieces, in a patch that is otherwise like `blank`.
pub(super) async fn send(
    links: &DataLinks,
    pieces: Vec<(Piece, Vec<Bytes>)>,
    blank: Patch,
    operation: fn(Patch) -> Operation,
) -> Result<(), DataError> {
    let blank = &blank;
    let mut by_group = BTreeMap::<GroupId, Vec<_>>::new();
    for (piece, bytes) in pieces {
        by_group.entry(piece.group).or_default().push((piece, bytes));
    }
    let patches = by_group
        .into_iter()
        .map(|(group, pieces)| links.call(group, move |absent| plan(&pieces, blank, operation, absent)));
    try_join_all(patches.collect::<Vec<_>>()).await?;
    Ok(())
}

/// One call to each server for its own pieces, and one to each that stands in for the absent server.
fn plan(
    pieces: &[(Piece, Vec<Bytes>)],
    blank: &Patch,
    operation: fn(Patch) -> Operation,
    absent: Option<Role>,
) -> Vec<Call> {
    let rotation = Rotation::of(blank.stamp.unwrap_or_default().inode());
    let mut batches = BTreeMap::<Recipient, Batch>::new();
    for (piece, bytes) in pieces {
        let parity = || rotation.parity(rotation.stripe_at(piece.role, Part::Data, piece.offset)).0;
        let batch = batches.entry(Recipient::choose(piece.role, absent, parity)).or_default();
        batch.pieces.push(PatchPiece { offset: piece.offset, length: piece.length as u32 });
        batch.payload.extend_from_slice(bytes);
    }
    let mut calls = Vec::with_capacity(batches.len());
    for (recipient, Batch { pieces, payload }) in batches {
        let patch = Patch { pieces, for_absentee: recipient.stands_in, ..*blank };
        calls.push((recipient.role, operation(patch), payload));
    }
    calls
}
