//! Journalled writes, which both clients and the metadata server send.

use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_layout::stripe::{Part, Piece, Rotation};
use cpfs_layout::{GroupId, InodeNumber, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, PatchPiece, WriteStamp};
use futures::future::try_join_all;

use crate::{Call, DataError, DataLinks};

/// Writes pieces of a file, each with its bytes or, with `zero`, none. They are durable when this returns.
pub async fn patch(
    links: &DataLinks,
    stamp: WriteStamp,
    pieces: Vec<(Piece, Vec<Bytes>)>,
    zero: bool,
) -> Result<(), DataError> {
    let mut by_group = BTreeMap::<GroupId, Vec<_>>::new();
    pieces
        .into_iter()
        .for_each(|(piece, bytes)| by_group.entry(piece.group).or_default().push((piece, bytes)));
    let patches = by_group
        .into_iter()
        .map(|(group, pieces)| links.call(group, move |absent| plan(stamp, &pieces, zero, absent)));
    try_join_all(patches.collect::<Vec<_>>()).await.map(drop)
}

fn plan(stamp: WriteStamp, pieces: &[(Piece, Vec<Bytes>)], zero: bool, absent: Option<Role>) -> Vec<Call> {
    let rotation = Rotation::of(InodeNumber(stamp.inode));
    let mut shares = BTreeMap::<(Role, bool), (Vec<PatchPiece>, Vec<Bytes>)>::new();
    for (piece, bytes) in pieces {
        let parity = || rotation.parity(rotation.stripe_at(piece.role, Part::Data, piece.offset)).0;
        let taker = if Some(piece.role) == absent { (parity(), true) } else { (piece.role, false) };
        let (pieces, payload) = shares.entry(taker).or_default();
        pieces.push(PatchPiece { offset: piece.offset, length: piece.length as u32 });
        payload.extend_from_slice(bytes);
    }
    let call = |((role, for_absentee), (pieces, payload))| {
        (role, Operation::Patch(Patch { stamp: Some(stamp), pieces, zero, for_absentee }), payload)
    };
    shares.into_iter().map(call).collect()
}
