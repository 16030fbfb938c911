//! Reading the journal back, and what each of its entries does to the overlay.
//!
//! A *file entry* changes an object: its blocks, its header, or whether it exists. The journal also has the entries
//! of the replication state, in the same records, and the store does not look inside those.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use cpfs_layout::bands::FILE_BANDS;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::Part;
use cpfs_layout::{Code, InodeNumber, Role};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Checkpoint, ErasureCode, JournalBatch, JournalBlock, JournalExtent, decode_exactly};

use crate::objects::{BLOCK, Content, Extent, Geometry, HeaderChange, Membership, Overlay};

/// The longest run of blocks that a replay believes. It is far more than one commit has.
const LONGEST_RUN_BYTES: u64 = 1 << 30;

/// What a journal's records come to.
pub struct Replayed {
    pub commits: u64,
    pub membership: Membership,
    /// The last one that is durable. There is none before feature level 2.
    pub checkpoint: Option<Checkpoint>,
    /// The changes that it lacks.
    pub overlay: Overlay,
    /// The entries that are not the store's, in order.
    pub others: Vec<Kind>,
}

pub fn replay(records: Vec<Bytes>, role: Role) -> io::Result<Replayed> {
    let mut entries = Vec::new();
    let mut commits = 0;
    for record in records {
        let batch: JournalBatch = decode_exactly(record).map_err(unreadable)?;
        commits = batch.number;
        for entry in batch.entries {
            entries.push(entry.kind.ok_or_else(|| unreadable(damaged("it is empty")))?);
        }
    }
    let checkpoint = entries.iter().rev().find_map(|entry| match entry {
        Kind::Checkpoint(checkpoint) => Some(checkpoint.clone()),
        _ => None,
    });
    let membership = Membership { code: code_in(&entries)?, role };
    let first_unwritten = match checkpoint.as_ref().map(|checkpoint| checkpoint.number) {
        None | Some(0) => 0,
        Some(number) => entries
            .iter()
            .rposition(|entry| *entry == Kind::CheckpointBegun(number))
            .ok_or_else(|| damaged("its journal lacks a segment"))?,
    };
    // The first release wrote fresh stripes with no entry, after an entry that supersedes all earlier ones.
    let mut superseded_at = BTreeMap::new();
    for (position, entry) in entries.iter().enumerate() {
        if let Kind::Superseded(object) = entry {
            superseded_at.insert(InodeNumber(*object), position);
        }
    }

    let mut replayed =
        Replayed { commits, membership, checkpoint, overlay: Overlay::default(), others: Vec::new() };
    for (position, entry) in entries.into_iter().enumerate() {
        let Some(object) = object_of(&entry) else {
            replayed.others.push(entry);
            continue;
        };
        if position >= first_unwritten.max(superseded_at.get(&object).copied().unwrap_or(0)) {
            apply(&mut replayed.overlay, membership, &entry)
                .ok_or_else(|| damaged("its journal has blocks that no file could have"))?;
        }
    }
    Ok(replayed)
}

/// The code of the last roster. A disk that has had none has no objects either.
fn code_in(entries: &[Kind]) -> io::Result<Code> {
    let roster = entries.iter().rev().find_map(|entry| match entry {
        Kind::Roster(roster) => Some(roster),
        Kind::Ledger(stored) => stored.roster.as_ref(),
        _ => None,
    });
    ErasureCode::read(roster.and_then(|roster| roster.code)).map_err(|error| {
        io::Error::new(io::ErrorKind::Unsupported, format!("in its journal, {error}; upgrade CPFS"))
    })
}

/// Makes a file entry's change. Returns `None` if the entry is impossible.
pub fn apply(overlay: &mut Overlay, membership: Membership, entry: &Kind) -> Option<()> {
    match entry {
        Kind::Block(run) => paint_blocks(overlay, membership, run)?,
        Kind::Extent(JournalExtent { inode, first_band, extent }) => {
            let extent = Extent::decode(*first_band, extent.clone()?)?;
            if matches!(extent.content, Content::Packed { .. }) {
                return None;
            }
            overlay.paint(InodeNumber(*inode), extent);
        }
        // An entry with no state raises nothing.
        Kind::State(entry) => {
            let merging = HeaderChange::merging(entry.state.unwrap_or_default());
            overlay.change_header(
                entry.inode(),
                HeaderChange { replaces: entry.replaces, mends: entry.mends, ..merging },
            );
        }
        Kind::Removed(object) => overlay.remove(InodeNumber(*object)),
        _ => {}
    }
    Some(())
}

fn paint_blocks(overlay: &mut Overlay, membership: Membership, run: &JournalBlock) -> Option<()> {
    let bytes = u64::from(run.count) * BLOCK;
    let is_possible = (BLOCK..=LONGEST_RUN_BYTES).contains(&bytes)
        && run.content.len() as u64 <= bytes
        && run.index < FILE_BYTES / BLOCK;
    if !is_possible {
        return None;
    }
    let mut content = run.content.clone();
    if !content.len().is_multiple_of(BLOCK_BYTES) {
        let mut padded = content.to_vec();
        padded.resize(content.len().next_multiple_of(BLOCK_BYTES), 0);
        content = padded.into();
    }
    let part = if run.parity { Part::Parity } else { Part::Data };
    let blocks = run.index..run.index + u64::from(run.count);
    // The first release took writes to blocks that lie past the end of the longest file.
    for bands in
        Geometry::of(run.inode(), membership).bands(part, blocks).take_while(|bands| bands.end <= FILE_BANDS)
    {
        let bytes = content.split_to(content.len().min(bands.clone().count() * BLOCK_BYTES));
        if run.is_lost {
            overlay.paint(run.inode(), Extent::new(bands, Content::Poisoned));
            continue;
        }
        for extent in Extent::sparse(bands, &bytes, &Content::Zeros) {
            overlay.paint(run.inode(), extent);
        }
    }
    Some(())
}

/// The object of a file entry, or `None` for any other entry.
fn object_of(entry: &Kind) -> Option<InodeNumber> {
    match entry {
        Kind::Block(run) => Some(run.inode()),
        Kind::State(state) => Some(state.inode()),
        Kind::Extent(JournalExtent { inode, .. }) | Kind::Superseded(inode) | Kind::Removed(inode) => {
            Some(InodeNumber(*inode))
        }
        _ => None,
    }
}

pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// The error for an entry that cannot be read. Replaying the rest would leave the objects in a state that they never had.
fn unreadable(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("its journal has an entry that cannot be replayed: {cause}"))
}
