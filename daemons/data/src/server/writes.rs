//! The two write paths.
//!
//! *Fresh stripes* are whole, and lie past all that was ever written. They come with the client's parity, and
//! are durable only once they are synced. Any other write is a *patch*, which is journalled, and closes the write hole like this:
//!
//! 1. The data server logs the new blocks and the numbered delta in one record, and syncs. After a
//!    crash before that, neither the data nor the parity has changed.
//! 2. It sends the delta. After a crash it replays the blocks, and sends the delta again.
//!    If it is lost instead, parity still matches its old bytes and its siblings'.
//! 3. Each parity server logs the new parity blocks and the delta's number in one record, and syncs.
//!    The number makes a resent delta harmless. This step is in `deltas`.
//! 4. The client is answered.
//!
//! For a parity server that is out, the delta's bands are only marked dirty. With the data server out, the patch goes to
//! the stripe's lead, marked `for_absentee`. That decodes the old bytes, adds the delta to its own parity, and sends
//! it to any other parity servers as if it were the data server.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::galois::{multiply_add, xor_into};
use cpfs_layout::stripe::{Part, Rotation, SEGMENT_BYTES};
use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{DataReply, Delta, DeltaOrigin, DeltaPiece, FileState, Patch, WriteFresh, WriteStamp};

use super::deltas::key_of;
use super::guards::{REQUEST_BLOCKS, ShutOutBy, bands_of};
use super::outbox::Answer;
use super::refusal::{Breadth, Need, Refused, Served, require};
use super::{Aid, Server};
use crate::objects::{BLOCK, BlockMap, count_holes, unknown_blocks};
use crate::replication::{Columns, FileRuns, Runs, Watermarks};
use crate::storage::FreshPart;

/// A piece of a patch. It lies within one segment.
struct Edit {
    /// Where the bytes begin in the first band.
    within: usize,
    bands: Range<u64>,
    bytes: Vec<u8>,
}

/// Whether somebody has been told already that a patch's bytes are durable.
#[derive(PartialEq)]
pub(super) enum Promise {
    None,
    /// It is then not refused for want of room, nor for a block that is past repair.
    Made,
}

/// A patch's delta: its pieces with their stripes. Their offsets are within a segment.
type StripePieces = Vec<(u64, DeltaPiece)>;

impl Server {
    pub(super) fn write_fresh(&mut self, write: &WriteFresh, payload: &Bytes, aid: &Aid) -> Served<Answer> {
        let stamp =
            write.stamp.filter(|stamp| stamp.exclusive).ok_or(Refused::Invalid("no exclusive lease"))?;
        let data_length = write.data_length as usize;
        require(data_length <= payload.len(), "short data")?;
        let mut parts = vec![
            FreshPart { part: Part::Data, offset: write.data_offset, bytes: payload.slice(..data_length) },
            FreshPart {
                part: Part::Parity,
                offset: write.parity_offset,
                bytes: payload.slice(data_length..),
            },
        ];
        parts.retain(|part| !part.bytes.is_empty());
        let inode = stamp.inode();
        let mut runs = Vec::new();
        for FreshPart { part, offset, bytes } in &parts {
            let length = bytes.len() as u64;
            require((offset | length).is_multiple_of(SEGMENT_BYTES), "fresh stripes must be whole")?;
            runs.extend(self.bands_under(inode, *part, *offset, length)?);
        }
        let first = runs.iter().map(|run| run.start).min().unwrap_or(0);
        let end = runs.iter().map(|run| run.end).max().unwrap_or(0);
        // Parity alone may be in only one stripe of each k + m.
        let most_bands = self.code().servers() as u64 * payload.len() as u64 / BLOCK;
        require(end - first <= most_bands, "the data and the parity are of stripes that are far apart")?;
        let state = self.admit(inode, stamp.lease_generation, ShutOutBy::AnyLaterLease, aid)?;
        self.require_space(payload.len() as u64)?;
        let job = self.store.write_fresh(inode, parts, state)?;
        self.mark_dirty(bands::header(inode));
        for run in runs {
            let span = bands::span(inode, run);
            self.mark_dirty(span.clone());
            self.note_overwritten(span);
        }
        Ok(Answer { job, ..Answer::default() })
    }

    /// Stages a journalled write. Until it stages the blocks it has changed nothing, and can be tried again.
    pub(super) fn patch(
        &mut self,
        patch: &Patch,
        absent_role: Option<u32>,
        payload: &[u8],
        promise: Promise,
        mut aid: Aid,
    ) -> Served<Answer> {
        let stamp = patch.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let inode = stamp.inode();
        let rotation = self.rotation(inode);
        let owner = self.owner_of(patch, absent_role)?;
        let edits = edits_of(patch, payload, rotation, owner)?;
        let runs: Runs = edits.iter().map(|edit| edit.bands.clone()).collect();
        let is_lead =
            |run: &Range<u64>| self.presence().lead(rotation, bands::stripe_of(run.start)) == self.role;
        require(!patch.for_absentee || runs.iter().all(is_lead), "another server is the stripe's lead")?;
        let rule = if stamp.exclusive { ShutOutBy::AnyLaterLease } else { ShutOutBy::Fence };
        let state = stamped(self.admit(inode, stamp.lease_generation, rule, &aid)?, &stamp);
        self.require_rebuilt(inode, &runs)?;
        self.store.require_memory()?;

        let mut blocks = self.store.load(inode, &runs)?;
        if !aid.is_last_try {
            self.require_sound(inode, &unknown_blocks(&blocks), &aid)?;
        }
        let holes_before = holes_among(&blocks);
        let pieces = if patch.for_absentee {
            let file = FileRuns { inode, runs: runs.clone() };
            let own = self.own_column(&file)?;
            let Some(mut columns) = aid.columns.pop() else {
                let breadth = if own.damaged.is_empty() { Breadth::WithOwn } else { Breadth::WithoutOwn };
                return Err(Need::Reconstruction { files: vec![file], left_out: owner, breadth }.into());
            };
            columns.add_all(self.role, own);
            edit_parity(rotation, self.role, owner, edits, &columns, &mut blocks)
        } else {
            edit_data(edits, &mut blocks)
        };
        let growth_bytes = (holes_before.len() as u64).saturating_sub(count_holes(&blocks)) * BLOCK;
        // To leave damage unreadable is better than a truncation or a recovery that can never finish.
        if promise == Promise::Made {
            let may_be_repaired = !self.presence().absent.is_empty() && !unknown_blocks(&blocks).is_empty();
            if may_be_repaired {
                return Err(Refused::Later("a damaged block waits for the absent server".to_owned()).into());
            }
        } else if !patch.zero {
            if let Some(band) = unknown_blocks(&blocks).first() {
                return Err(self.bad_block(inode, *band).into());
            }
            self.require_space_for_patch(&blocks, growth_bytes)?;
        }

        // A hole that stays one needs no record.
        blocks.retain(|band, block| {
            holes_before.binary_search(band).is_err() || !block.as_deref().is_some_and(is_zero)
        });
        self.store.stage(inode, &blocks, state, growth_bytes);
        self.note_patched(inode, &runs, owner);
        let mut marks = self.queue_deltas(stamp, owner, &pieces);
        // A patch with no pieces only states an end, which other servers are told too.
        if marks == Watermarks::default() && !runs.is_empty() {
            marks = self.request_witness();
        }
        Ok(Answer::after(self.store.after_commit(), DataReply::default()).and_deltas(marks))
    }

    /// The server whose data a patch is of. An absent one need not be named if it is the only one.
    fn owner_of(&self, patch: &Patch, absent_role: Option<u32>) -> Result<Role, Refused> {
        if !patch.for_absentee {
            return Ok(self.role);
        }
        let absent = self.presence().absent;
        let is_named = |role: &Role| absent_role.map_or(absent.len() == 1, |named| named == u32::from(*role));
        absent.iter().find(is_named).ok_or(Refused::Invalid("that server is not absent"))
    }

    fn require_space_for_patch(&self, blocks: &BlockMap, growth_bytes: u64) -> Served {
        if blocks.is_empty() {
            return Ok(());
        }
        self.require_space(growth_bytes)?;
        // Even an overwrite needs room in the journal, for its blocks and its deltas.
        if !self.store.reserve_holds(((2 + self.code().parity()) * blocks.len()) as u64 * BLOCK) {
            return Err(Refused::NoSpace.into());
        }
        Ok(())
    }

    /// Notes the keys that a patch has changed, and marks dirty those that an absent sibling misses.
    fn note_patched(&mut self, inode: InodeNumber, runs: &[Range<u64>], owner: Role) {
        self.mark_dirty(bands::header(inode));
        let rotation = self.rotation(inode);
        let absent = self.presence().absent;
        for run in runs {
            let span = bands::span(inode, run.clone());
            let changed = rotation.parities(bands::stripe_of(run.start)).chain([owner]);
            for role in changed.filter(|role| absent.contains(*role)) {
                self.mark_missed(role, span.clone());
            }
            self.note_overwritten(span);
        }
    }

    /// Adds a patch's delta to the other parity servers' streams and to the next commit. Returns what the reply must
    /// wait for.
    fn queue_deltas(&mut self, stamp: WriteStamp, owner: Role, pieces: &StripePieces) -> Watermarks {
        let rotation = self.rotation(stamp.inode());
        let mut by_role = BTreeMap::<Role, Vec<DeltaPiece>>::new();
        for (stripe, piece) in pieces {
            for role in rotation.parities(*stripe) {
                let offset = rotation.offset_of(role, Part::Parity, *stripe) + piece.offset;
                by_role.entry(role).or_default().push(DeltaPiece { offset, ..piece.clone() });
            }
        }
        let mut blank = Delta { stamp: Some(stamp), ..Delta::default() };
        if self.replication().has_several_parities() && !pieces.is_empty() {
            let number = self.replication_mut().evening.next_number();
            let epoch = self.replication().roster.epoch;
            self.store.journal_mut().record(Kind::Numbered(number));
            blank.number = number;
            blank.origin =
                Some(DeltaOrigin { role: self.role.into(), epoch, number, data_role: owner.into() });
        }

        let absent = self.presence().absent;
        let mut marks = Watermarks::default();
        for (role, pieces) in by_role {
            let delta = Delta { pieces, ..blank };
            if role == self.role {
                self.note_own_delta(&delta);
            } else if !absent.contains(role) {
                marks[role.index()] = self.push_delta(role, delta);
            }
        }
        marks
    }

    /// Tells the watches of a delta that this server has applied as the lead, which other parities may lack.
    fn note_own_delta(&mut self, delta: &Delta) {
        if delta.origin.is_some() {
            for change in self.split_delta(self.role, self.role, delta).unwrap_or_default() {
                self.watches.note_delta(&key_of(&change), &change);
            }
        }
    }
}

/// The bands of the blocks that are all zeros, in order.
fn holes_among(blocks: &BlockMap) -> Vec<u64> {
    blocks.iter().filter(|(_, block)| block.as_deref().is_some_and(is_zero)).map(|(band, _)| *band).collect()
}

/// Changes data blocks, and returns the delta.
fn edit_data(edits: Vec<Edit>, blocks: &mut BlockMap) -> StripePieces {
    let mut pieces = StripePieces::new();
    for Edit { within, bands, mut bytes } in edits {
        for (band, (within, change)) in bands.clone().zip(by_block(within, &mut bytes)) {
            let slot = blocks.entry(band).or_default();
            if let Some(block) = slot {
                // The new bytes become the delta, and adding that to the block gives it the new bytes.
                xor_into(change, &block[within..]);
                xor_into(&mut block[within..], change);
            } else {
                // A whole block needs nothing of the old one, and its parity can then be made afresh.
                if change.len() == BLOCK_BYTES {
                    *slot = Some(change.to_vec());
                }
                pieces.push(piece_at(band, 0, None));
            }
        }
        // It is sent even if nothing changed: a retry's answer must wait for the first attempt's delta.
        pieces.push(piece_at(bands.start, within, Some(bytes)));
    }
    pieces
}

/// Changes the lead's parity blocks so that the absent owner's bytes come out as the new ones, and returns the delta.
fn edit_parity(
    rotation: Rotation,
    lead: Role,
    owner: Role,
    edits: Vec<Edit>,
    columns: &Columns,
    blocks: &mut BlockMap,
) -> StripePieces {
    let old = columns.decode(owner);
    debug_assert_eq!(old.runs.len(), edits.len(), "the siblings were asked for one run for each edit");
    let mut pieces = StripePieces::new();
    for (run, Edit { within, bands, mut bytes }) in edits.into_iter().enumerate() {
        let position = |role| rotation.position(role, bands::stripe_of(bands.start));
        let factor = rotation.code().coefficient(position(lead), position(owner));
        for (band, (within, change)) in bands.clone().zip(by_block(within, &mut bytes)) {
            let slot = blocks.entry(band).or_default();
            let Some(old) = old.block(run, band) else {
                // A whole block needs nothing of the old one, if the rest of the data is sound.
                let is_whole = change.len() == BLOCK_BYTES;
                *slot = if is_whole { columns.encode(run, band, lead, owner, change) } else { None };
                pieces.push(piece_at(band, 0, None));
                continue;
            };
            xor_into(change, &old[within..]);
            if let Some(block) = slot {
                multiply_add(&mut block[within..], change, factor);
            }
        }
        pieces.push(piece_at(bands.start, within, Some(bytes)));
    }
    pieces
}

/// A piece of a delta that begins `within` a band's block. With no bytes, it makes that block's parity unknown.
fn piece_at(band: u64, within: usize, change: Option<Vec<u8>>) -> (u64, DeltaPiece) {
    let offset = band % bands::STRIPE_BANDS * BLOCK + within as u64;
    let is_lost = change.is_none();
    let change = change.unwrap_or_else(|| vec![0]).into();
    (bands::stripe_of(band), DeltaPiece { offset, change, is_lost })
}

/// A file's state, raised by what a write says of its lease, the file's end and its time.
pub(super) fn stamped(state: FileState, stamp: &WriteStamp) -> FileState {
    let WriteStamp { lease_generation, end, mtime, .. } = *stamp;
    // The metadata server's own patches state no end.
    let end_generation = if end == 0 { 0 } else { lease_generation };
    state.merged(FileState {
        newest_generation: lease_generation,
        end_generation,
        end,
        mtime,
        ..FileState::default()
    })
}

/// Checks a patch's pieces, which are at offsets in `owner`'s data file, and gives each its bytes.
fn edits_of(
    patch: &Patch,
    mut payload: &[u8],
    rotation: Rotation,
    owner: Role,
) -> Result<Vec<Edit>, Refused> {
    let total: u64 = patch.pieces.iter().map(|piece| u64::from(piece.length)).sum();
    require(payload.len() as u64 == if patch.zero { 0 } else { total }, "wrong length")?;
    let mut edits = Vec::new();
    let mut count = 0;
    for piece in &patch.pieces {
        let bands = bands_of(rotation, owner, Part::Data, piece.offset, piece.length.into())?
            .pop()
            .unwrap_or_default();
        let length = piece.length as usize;
        require(piece.offset % SEGMENT_BYTES + length as u64 <= SEGMENT_BYTES, "a piece crosses a segment")?;
        count += bands.end - bands.start;
        require(count <= REQUEST_BLOCKS, "too many blocks")?;
        // A patch that zeroes has no payload.
        let bytes = payload.split_off(..length).map_or_else(|| vec![0; length], <[u8]>::to_vec);
        edits.push(Edit { within: (piece.offset % BLOCK) as usize, bands, bytes });
    }
    Ok(edits)
}

/// Cuts bytes that start `within` a block at block boundaries: the offset in each block, and its bytes.
fn by_block(within: usize, bytes: &mut [u8]) -> impl Iterator<Item = (usize, &mut [u8])> {
    let (head, tail) = bytes.split_at_mut(bytes.len().min(BLOCK_BYTES - within));
    std::iter::once((within, head)).chain(tail.chunks_mut(BLOCK_BYTES).map(|part| (0, part)))
}
