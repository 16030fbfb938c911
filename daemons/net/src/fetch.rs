//! Getting a range of a file from its data servers.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::limits::STRIPES_PER_MAP;
use cpfs_layout::stripe::{Part, Piece, Rotation, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{BandRun, MapStripes, Read, ReadSums, Reconstruct, Refusal};
use futures::future::try_join_all;

use crate::{Answers, Call, DataError, DataLinks};

const BLOCK: u64 = BLOCK_BYTES as u64;

/// One current copy, as a reader knows it.
pub struct Source<'a> {
    pub map: &'a StripeMap,
    pub lease_generation: u64,
    /// Past this there are only zeros.
    pub written_end: u64,
}

/// Pieces by the server to ask, and whether they are the absent server's.
type Shares<'a> = BTreeMap<(Role, bool), Vec<&'a Piece>>;

/// Makes one request to each server that has some of the range, and one more to those that stand in
/// for an absent one.
pub async fn fetch(links: &DataLinks, source: &Source<'_>, range: Range<u64>) -> Result<Bytes, DataError> {
    let mut by_group = BTreeMap::<GroupId, Vec<Piece>>::new();
    source
        .map
        .pieces(range.start..range.end.min(source.written_end))
        .for_each(|it| by_group.entry(it.group).or_default().push(it));
    let calls = by_group.iter().map(|(group, pieces)| async move {
        let answers = links.call(*group, |absent| plan(source, shares(source, pieces, absent))).await?;
        parts(source, shares(source, pieces, answers.absent), answers)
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

/// The first offset from this one on that may not be in a hole.
pub async fn next_data(
    links: &DataLinks,
    source: &Source<'_>,
    offset: u64,
) -> Result<Option<u64>, DataError> {
    let &Source { map, lease_generation, written_end } = source;
    let mut stripes = Vec::new();
    for (position, group) in map.groups().iter().enumerate() {
        let first_stripe = map.stripes_before(position, offset / STRIPE_BYTES);
        let request = ReadSums { inode: map.inode().0, first_stripe, stripes: 0, lease_generation };
        let answers = links.ask_all(*group, Operation::ReadSums(request)).await?;
        let next = answers.replies().filter_map(|reply| reply.sums.as_ref()?.next_stripe);
        stripes.extend(next.map(|stripe| map.file_stripe(position, stripe)));
    }
    let next = stripes.into_iter().min().map(|stripe| stripe.saturating_mul(STRIPE_BYTES).max(offset));
    Ok(next.filter(|next| *next < written_end))
}

/// The first offset from this one on that is in a stripe with no data. It needs the feature `MAPPING_HOLES`.
pub async fn next_hole(links: &DataLinks, source: &Source<'_>, offset: u64) -> Result<u64, DataError> {
    let mut stripe = offset / STRIPE_BYTES;
    while stripe * STRIPE_BYTES < source.written_end {
        let positions = 0..source.map.groups().len();
        let runs = try_join_all(positions.map(|position| data_run(links, source, position, stripe))).await?;
        let Some(shortest) = runs.into_iter().min_by_key(|run| run.end) else { break };
        stripe = shortest.end;
        if shortest.ends_in_hole {
            break;
        }
    }
    Ok((stripe * STRIPE_BYTES).min(source.written_end).max(offset))
}

/// How far one group's stripes have data without a gap.
struct DataRun {
    /// The stripe of the file that follows the run.
    end: u64,
    /// Otherwise the servers' answers end there.
    ends_in_hole: bool,
}

async fn data_run(
    links: &DataLinks,
    source: &Source<'_>,
    position: usize,
    file_stripe: u64,
) -> Result<DataRun, DataError> {
    let Source { map, lease_generation, .. } = *source;
    let first_stripe = map.stripes_before(position, file_stripe);
    let request = MapStripes { inode: map.inode().0, first_stripe, lease_generation };
    let answers = links.ask_all(map.groups()[position], Operation::MapStripes(request)).await?;
    let is_hole =
        |index: &u64| answers.replies().all(|reply| reply.has_data.get(*index as usize) == Some(&false));
    let hole = (0..STRIPES_PER_MAP).find(is_hole);
    let end = map.file_stripe(position, first_stripe + hole.unwrap_or(STRIPES_PER_MAP));
    Ok(DataRun { end, ends_in_hole: hole.is_some() })
}

fn bands(source: &Source, piece: &Piece) -> Range<u64> {
    let blocks = piece.offset / BLOCK..(piece.offset + piece.length).div_ceil(BLOCK);
    Rotation::of(source.map.inode()).bands(piece.role, Part::Data, blocks).next().unwrap_or_default()
}

fn shares<'a>(source: &Source, pieces: &'a [Piece], absent: Option<Role>) -> Shares<'a> {
    let mut shares = Shares::new();
    for piece in pieces {
        let parity = || Rotation::of(source.map.inode()).parity_role(bands(source, piece).start);
        shares
            .entry(if Some(piece.role) == absent { (parity(), true) } else { (piece.role, false) })
            .or_default()
            .push(piece);
    }
    shares
}

fn plan(source: &Source, shares: Shares) -> Vec<Call> {
    let inode = source.map.inode().0;
    let lease_generation = source.lease_generation;
    let call = |((role, stands_in), pieces): ((Role, bool), Vec<&Piece>)| {
        let operation = if stands_in {
            let runs = pieces.iter().map(|piece| BandRun::from(bands(source, piece))).collect();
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
fn parts(source: &Source, shares: Shares, answers: Answers) -> Result<Vec<(u64, Bytes)>, DataError> {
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
                format!("cannot reconstruct part of inode {}: its stripe is damaged", source.map.inode());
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
