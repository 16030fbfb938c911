//! Getting a range of a file from its data servers.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::stripe::{Part, Piece, Rotation};
use cpfs_layout::{GroupId, Role};
use cpfs_net::{Answers, Call, DataError, DataLinks};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{BandRun, Read, Reconstruct, Refusal};
use futures::future::try_join_all;

use crate::read::View;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// Pieces by the server to ask, and whether they are the absent server's.
type Shares<'a> = BTreeMap<(Role, bool), Vec<&'a Piece>>;

/// Makes one request to each server that has some of the range, and one more to those that stand in
/// for an absent one.
pub(crate) async fn fetch(links: &DataLinks, view: &View, range: Range<u64>) -> Result<Bytes, DataError> {
    let mut by_group = BTreeMap::<GroupId, Vec<Piece>>::new();
    view.map
        .pieces(range.start..range.end.min(view.written_end))
        .for_each(|it| by_group.entry(it.group).or_default().push(it));
    let calls = by_group.iter().map(|(group, pieces)| async move {
        let answers = links.call(*group, |absent| plan(view, shares(view, pieces, absent))).await?;
        parts(view, shares(view, pieces, answers.absent), answers)
    });
    let mut parts = try_join_all(calls.collect::<Vec<_>>()).await?.concat();
    let length = (range.end - range.start) as usize;
    if let Some((_, whole)) = parts.first().filter(|(_, bytes)| bytes.len() == length) {
        return Ok(whole.clone());
    }
    parts.sort_by_key(|(offset, _)| *offset);
    let mut bytes = Vec::with_capacity(length);
    for (offset, part) in parts {
        bytes.resize((offset - range.start) as usize, 0);
        bytes.extend_from_slice(&part);
    }
    bytes.resize(length, 0);
    Ok(bytes.into())
}

fn bands(view: &View, piece: &Piece) -> Range<u64> {
    let blocks = piece.offset / BLOCK..(piece.offset + piece.length).div_ceil(BLOCK);
    Rotation::of(view.map.inode()).bands(piece.role, Part::Data, blocks).next().unwrap_or_default()
}

fn shares<'a>(view: &View, pieces: &'a [Piece], absent: Option<Role>) -> Shares<'a> {
    let mut shares = Shares::new();
    for piece in pieces {
        let parity = || Rotation::of(view.map.inode()).parity_role(bands(view, piece).start);
        shares
            .entry(if Some(piece.role) == absent { (parity(), true) } else { (piece.role, false) })
            .or_default()
            .push(piece);
    }
    shares
}

fn plan(view: &View, shares: Shares) -> Vec<Call> {
    let (inode, lease_generation) = (view.map.inode().0, view.lease_generation);
    let call = |((role, stands_in), pieces): ((Role, bool), Vec<&Piece>)| {
        let operation = if stands_in {
            let runs = pieces.iter().map(|piece| BandRun::from(bands(view, piece))).collect();
            Operation::Reconstruct(Reconstruct {
                inode,
                runs,
                role: pieces[0].role.into(),
                lease_generation,
                after_sequence: 0,
            })
        } else {
            let length = pieces.iter().map(|piece| piece.length as u32).sum();
            Operation::Read(Read { inode, offset: pieces[0].offset, length, lease_generation })
        };
        (role, operation, Vec::new())
    };
    shares.into_iter().map(call).collect()
}

/// Each piece's file offset and bytes. Zeros at the end may be left off.
fn parts(view: &View, shares: Shares, answers: Answers) -> Result<Vec<(u64, Bytes)>, DataError> {
    let take = |bytes: &mut Bytes, length: u64| bytes.split_to(bytes.len().min(length as usize));
    let mut parts = Vec::new();
    for (((role, stands_in), pieces), (_, (reply, mut payload))) in shares.into_iter().zip(answers.answers) {
        if !stands_in {
            parts.extend(pieces.iter().map(|piece| (piece.file_offset, take(&mut payload, piece.length))));
            continue;
        }
        let Some(blocks) =
            reply.blocks.filter(|blocks| blocks.damaged.is_empty() && blocks.lengths.len() == pieces.len())
        else {
            let reason =
                format!("cannot reconstruct part of inode {}: its stripe is damaged", view.map.inode());
            return Err(DataError { group: pieces[0].group, role, refusal: Refusal::Damaged, reason });
        };
        for (piece, length) in pieces.iter().zip(blocks.lengths) {
            let mut run = take(&mut payload, length.into());
            take(&mut run, piece.offset % BLOCK);
            parts.push((piece.file_offset, take(&mut run, piece.length)));
        }
    }
    Ok(parts)
}
