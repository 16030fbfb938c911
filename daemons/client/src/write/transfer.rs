//! The two ways in which bytes reach the data servers.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::xor_into;
use cpfs_layout::stripe::{SEGMENT_BYTES, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, Role};
use cpfs_net::{DataError, DataLinks};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Patch, PatchPiece, Refusal, WriteFresh, WriteStamp};
use futures::future::join_all;

use super::extents::Run;
use crate::Errno;

pub type Server = (GroupId, Role);

/// Logs the cause, since an errno cannot carry it.
pub fn errno_of(map: &StripeMap, error: &DataError) -> Errno {
    if error.refusal == Refusal::NoSpace {
        return Errno::NOSPC;
    }
    tracing::error!(inode = %map.inode(), %error, "a data server refused");
    Errno::IO
}

/// Whole stripes from the start of `range`, with parity computed here. The last may be short.
///
/// Returns the boot number of each server that took some.
pub async fn write_fresh(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    run: &Run,
    range: Range<u64>,
) -> Result<Vec<(Server, u64)>, DataError> {
    #[derive(Default)]
    struct Share {
        data_offset: Option<u64>,
        data: Vec<Bytes>,
        parity_offset: Option<u64>,
        parity: Vec<Bytes>,
    }
    let mut shares = BTreeMap::<Server, Share>::new();
    for start in range.clone().step_by(STRIPE_BYTES as usize) {
        let mut parity = Vec::with_capacity(SEGMENT_BYTES.min(range.end - start) as usize);
        for piece in map.pieces(start..range.end.min(start + STRIPE_BYTES)) {
            let (share, mut within) = (shares.entry((piece.group, piece.role)).or_default(), 0);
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
        let (group, role, offset) = map.parity(start / STRIPE_BYTES);
        let share = shares.entry((group, role)).or_default();
        share.parity_offset.get_or_insert(offset);
        share.parity.push(parity.into());
    }
    let writes = shares.into_iter().map(|(server, share)| async move {
        let write = WriteFresh {
            stamp: Some(stamp),
            data_offset: share.data_offset.unwrap_or(0),
            data_length: share.data.iter().map(Bytes::len).sum::<usize>() as u32,
            parity_offset: share.parity_offset.unwrap_or(0),
        };
        let payload = [share.data, share.parity].concat();
        Ok((server, links.call(server, Operation::WriteFresh(write), &payload).await?.0.boot))
    });
    join_all(writes).await.into_iter().collect()
}

/// Any bytes, through the servers' journals. They are durable when this returns.
pub async fn patch(
    links: &DataLinks,
    map: &StripeMap,
    stamp: WriteStamp,
    run: &Run,
    range: Range<u64>,
) -> Result<(), DataError> {
    let mut shares = BTreeMap::<Server, (Vec<PatchPiece>, Vec<Bytes>)>::new();
    for piece in map.pieces(range) {
        let (pieces, payload) = shares.entry((piece.group, piece.role)).or_default();
        pieces.push(PatchPiece { offset: piece.offset, length: piece.length as u32 });
        payload.extend(run.slices(piece.file_offset..piece.file_offset + piece.length));
    }
    let patches = shares.into_iter().map(|(server, (pieces, payload))| async move {
        links
            .call(server, Operation::Patch(Patch { stamp: Some(stamp), pieces, zero: false }), &payload)
            .await
            .map(drop)
    });
    join_all(patches).await.into_iter().collect()
}
