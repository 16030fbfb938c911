//! Getting a range of a file from its data servers.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::stripe::{Part, Piece, StripeMap};
use cpfs_layout::{GroupId, Presence};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{BandRun, Read, Reconstruct, Refusal};
use futures::future::try_join_all;

use super::calls::{Answers, Call, DataError, Recipient};
use super::links::DataLinks;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// One current copy, as a reader knows it.
pub struct Source<'a> {
    pub map: &'a StripeMap,
    pub lease_generation: u64,
    /// Past this there are only zeros.
    pub written_end: u64,
}

/// One group's pieces, by the server to ask. Each entry is one call.
type Batches<'a> = BTreeMap<Recipient, Vec<&'a Piece>>;

/// The bytes that came for one piece. Zeros at its end may be left off.
#[derive(Clone)]
struct Fetched {
    file_offset: u64,
    bytes: Bytes,
}

/// Reads a range, with zeros for holes. It makes one request to each server that has some of the range, and
/// one more to each that stands in for an absent one.
pub async fn fetch(links: &DataLinks, source: &Source<'_>, range: Range<u64>) -> Result<Bytes, DataError> {
    let mut by_group = BTreeMap::<GroupId, Vec<Piece>>::new();
    for piece in source.map.pieces(range.start..range.end.min(source.written_end)) {
        by_group.entry(piece.group).or_default().push(piece);
    }
    let calls = by_group.iter().map(|(group, pieces)| async move {
        let (presence, answers) =
            links.call_planned(*group, |presence| plan(source, batches(source, pieces, presence))).await?;
        unpack(source, batches(source, pieces, presence), answers)
    });
    let fetched = try_join_all(calls.collect::<Vec<_>>()).await?.concat();
    Ok(assemble(range, fetched))
}

/// The bands that a piece touches.
fn bands(source: &Source, piece: &Piece) -> Range<u64> {
    let blocks = piece.offset / BLOCK..(piece.offset + piece.length).div_ceil(BLOCK);
    source.map.rotation().bands(piece.role, Part::Data, blocks).next().unwrap_or_default()
}

fn batches<'a>(source: &Source, pieces: &'a [Piece], presence: Presence) -> Batches<'a> {
    let mut batches = Batches::new();
    for piece in pieces {
        batches.entry(Recipient::choose(piece, source.map.rotation(), presence)).or_default().push(piece);
    }
    batches
}

fn plan(source: &Source, batches: Batches) -> Vec<Call> {
    let inode = source.map.inode().0;
    let lease_generation = source.lease_generation;
    let mut calls = Vec::with_capacity(batches.len());
    for (recipient, pieces) in batches {
        let operation = if recipient.stands_in_for.is_some() {
            let runs = pieces.iter().map(|piece| BandRun::from(bands(source, piece))).collect();
            let role = pieces[0].role.into();
            Operation::Reconstruct(Reconstruct { inode, runs, role, lease_generation, after_sequence: 0 })
        } else {
            // A range of a file is one run on each server.
            let length = pieces.iter().map(|piece| piece.length as u32).sum();
            Operation::Read(Read { inode, offset: pieces[0].offset, length, lease_generation })
        };
        calls.push((recipient.role, operation, Vec::new()));
    }
    calls
}

/// Cuts the answers' payloads into the pieces that were asked for.
fn unpack(source: &Source, batches: Batches, answers: Answers) -> Result<Vec<Fetched>, DataError> {
    debug_assert_eq!(batches.len(), answers.answers.len(), "each batch has one answer");
    let mut fetched = Vec::new();
    for ((recipient, pieces), (role, (reply, mut payload))) in batches.into_iter().zip(answers.answers) {
        debug_assert_eq!(role, recipient.role, "answers come in the order of their calls");
        if recipient.stands_in_for.is_none() {
            fetched.reserve(pieces.len());
            for piece in pieces {
                fetched.push(Fetched {
                    file_offset: piece.file_offset,
                    bytes: take(&mut payload, piece.length),
                });
            }
            continue;
        }
        let Some(blocks) =
            reply.blocks.filter(|blocks| blocks.damaged.is_empty() && blocks.lengths.len() == pieces.len())
        else {
            let reason =
                format!("cannot reconstruct part of inode {}: its stripe is damaged", source.map.inode());
            return Err(DataError { group: pieces[0].group, role, refusal: Refusal::Damaged, reason });
        };
        for (piece, length) in pieces.iter().zip(blocks.lengths) {
            // A reconstruction is of whole blocks, so it may begin before the piece.
            let mut run = take(&mut payload, length.into());
            take(&mut run, piece.offset % BLOCK);
            fetched.push(Fetched { file_offset: piece.file_offset, bytes: take(&mut run, piece.length) });
        }
    }
    Ok(fetched)
}

/// Splits off the first `length` bytes, or all if there are fewer.
fn take(bytes: &mut Bytes, length: u64) -> Bytes {
    bytes.split_to(bytes.len().min(length as usize))
}

/// Joins pieces into a range's bytes, with zeros between them. One that is the whole range is not copied.
fn assemble(range: Range<u64>, mut fetched: Vec<Fetched>) -> Bytes {
    let length = (range.end - range.start) as usize;
    if let Some(first) = fetched.first()
        && first.bytes.len() == length
    {
        return first.bytes.clone();
    }
    fetched.sort_by_key(|piece| piece.file_offset);
    let mut bytes = Vec::with_capacity(length);
    for piece in fetched {
        let start = (piece.file_offset - range.start) as usize;
        debug_assert!(bytes.len() <= start, "pieces do not overlap");
        bytes.resize(start, 0);
        bytes.extend_from_slice(&piece.bytes);
    }
    bytes.resize(length, 0);
    bytes.into()
}
