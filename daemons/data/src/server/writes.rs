//! The two write paths.
//!
//! *Fresh stripes* are whole, and lie past all that was ever written. They come with the client's parity, and
//! are durable only once they are synced. Any other write is a *patch*, which is journalled, and closes the write hole like this:
//!
//! 1. The data server logs the new blocks and the numbered delta in one record, and syncs. After a
//!    crash before that, neither the data nor the parity has changed.
//! 2. It sends the delta. After a crash it replays the blocks, and sends the delta again.
//!    If it is lost instead, parity still matches its old bytes and its siblings'.
//! 3. The parity server logs the new parity blocks and the delta's number in one record, and syncs.
//!    The number makes a resent delta harmless. This step is in `deltas`.
//! 4. The client is answered.
//!
//! With the parity server out, the delta's bands are only marked dirty. With the data server out, the patch goes to
//! the parity server, marked `for_absentee`. That sets its parity to the XOR of the new bytes and the other three's.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::parity::xor_into;
use cpfs_layout::stripe::{Part, Rotation, SEGMENT_BYTES};
use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::{DataReply, DeltaPiece, FileState, Patch, WriteFresh, WriteStamp};

use super::guards::{REQUEST_BLOCKS, ShutOutBy, bands_of};
use super::outbox::Answer;
use super::refusal::{Need, Refused, Served, require};
use super::{Aid, Server};
use crate::objects::{BLOCK, BlockMap, count_holes, unknown_blocks};
use crate::replication::{FileRuns, Reconstruction, Runs, Watermarks};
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

/// The pieces of a patch's delta to each parity server.
type DeltasByRole = BTreeMap<Role, Vec<DeltaPiece>>;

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
        // Parity alone is in every fifth stripe.
        let most_bands = Role::COUNT as u64 * payload.len() as u64 / BLOCK;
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
        payload: &[u8],
        promise: Promise,
        mut aid: Aid,
    ) -> Served<Answer> {
        let stamp = patch.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let inode = stamp.inode();
        let owner = if patch.for_absentee { self.replication().absent() } else { Some(self.role) };
        let owner = owner.ok_or(Refused::Invalid("nobody is absent"))?;
        let edits = edits_of(patch, payload, inode, owner)?;
        let runs: Runs = edits.iter().map(|edit| edit.bands.clone()).collect();
        let has_parity = |run: &Range<u64>| Rotation::of(inode).parity_role(run.start) == self.role;
        require(!patch.for_absentee || runs.iter().all(has_parity), "another server has the parity")?;
        let rule = if stamp.exclusive { ShutOutBy::AnyLaterLease } else { ShutOutBy::Fence };
        let state = stamped(self.admit(inode, stamp.lease_generation, rule, &aid)?, &stamp);
        self.require_rebuilt(inode, &runs)?;
        self.store.require_memory()?;

        let mut blocks = self.store.load(inode, &runs)?;
        if !aid.is_last_try {
            self.require_sound(inode, &unknown_blocks(&blocks), &aid)?;
        }
        let holes_before = holes_among(&blocks);
        let deltas = match aid.reconstructions.pop() {
            None if patch.for_absentee => {
                return Err(
                    Need::Reconstruction { files: vec![FileRuns { inode, runs }], left_out: owner }.into()
                );
            }
            Some(others) => {
                edit_parity(edits, &others, &mut blocks);
                DeltasByRole::new()
            }
            None => edit_data(inode, edits, &mut blocks),
        };
        let growth_bytes = (holes_before.len() as u64).saturating_sub(count_holes(&blocks)) * BLOCK;
        // To leave damage unreadable is better than a truncation or a recovery that can never finish.
        if promise == Promise::Made {
            let may_be_repaired =
                self.replication().absent().is_some() && !unknown_blocks(&blocks).is_empty();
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
        self.note_patched(inode, &runs, patch.for_absentee);
        let mut marks = self.queue_deltas(stamp, deltas);
        // A patch with no pieces only states an end, which another server is told too.
        if marks == Watermarks::default() && !runs.is_empty() {
            marks = self.request_witness();
        }
        Ok(Answer::after(self.store.after_commit(), DataReply::default()).and_deltas(marks))
    }

    fn require_space_for_patch(&self, blocks: &BlockMap, growth_bytes: u64) -> Served {
        if blocks.is_empty() {
            return Ok(());
        }
        self.require_space(growth_bytes)?;
        // Even an overwrite needs room in the journal, for its blocks and its deltas.
        if !self.store.reserve_holds(3 * blocks.len() as u64 * BLOCK) {
            return Err(Refused::NoSpace.into());
        }
        Ok(())
    }

    /// Notes the keys that a patch has changed, and marks dirty those that an absent sibling misses.
    fn note_patched(&mut self, inode: InodeNumber, runs: &[Range<u64>], is_for_absentee: bool) {
        self.mark_dirty(bands::header(inode));
        let absent = self.replication().absent();
        for run in runs {
            let span = bands::span(inode, run.clone());
            if is_for_absentee || Some(Rotation::of(inode).parity_role(run.start)) == absent {
                self.mark_dirty(span.clone());
            }
            self.note_overwritten(span);
        }
    }

    /// Adds a patch's deltas to their streams and to the next commit. Returns what the reply must wait for.
    fn queue_deltas(&mut self, stamp: WriteStamp, deltas: DeltasByRole) -> Watermarks {
        let absent = self.replication().absent();
        let mut marks = Watermarks::default();
        for (role, pieces) in deltas {
            debug_assert_ne!(role, self.role, "a block and its parity are on different servers");
            if Some(role) != absent {
                marks[role.index()] = self.push_delta(role, Some(stamp), pieces);
            }
        }
        marks
    }
}

/// The bands of the blocks that are all zeros, in order.
fn holes_among(blocks: &BlockMap) -> Vec<u64> {
    blocks.iter().filter(|(_, block)| block.as_deref().is_some_and(is_zero)).map(|(band, _)| *band).collect()
}

/// Changes data blocks, and returns the deltas for each parity server.
fn edit_data(inode: InodeNumber, edits: Vec<Edit>, blocks: &mut BlockMap) -> DeltasByRole {
    let rotation = Rotation::of(inode);
    let mut deltas = DeltasByRole::new();
    for Edit { within, bands, mut bytes } in edits {
        let role = rotation.parity_role(bands.start);
        let (_, parity) = rotation.blocks(role, &bands);
        let pieces = deltas.entry(role).or_default();
        let offset = parity.start * BLOCK + within as u64;
        for ((band, parity), (within, change)) in bands.zip(parity).zip(by_block(within, &mut bytes)) {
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
                pieces.push(DeltaPiece { offset: parity * BLOCK, change: vec![0].into(), is_lost: true });
            }
        }
        // It is sent even if nothing changed: a retry's answer must wait for the first attempt's delta.
        pieces.push(DeltaPiece { offset, change: bytes.into(), is_lost: false });
    }
    deltas
}

/// Changes parity blocks so that the absent server's bytes come out as the new ones.
fn edit_parity(edits: Vec<Edit>, others: &Reconstruction, blocks: &mut BlockMap) {
    debug_assert_eq!(others.runs.len(), edits.len(), "the siblings were asked for one run for each edit");
    for (run, Edit { within, bands, mut bytes }) in edits.into_iter().enumerate() {
        for (band, (within, new)) in bands.zip(by_block(within, &mut bytes)) {
            let slot = blocks.entry(band).or_default();
            // A whole block needs nothing of the old parity.
            if slot.is_none() && new.len() == BLOCK_BYTES {
                *slot = Some(new.to_vec());
            }
            if let Some(block) = slot
                && let Some(others) = others.block(run, band)
            {
                xor_into(new, &others[within..]);
                block[within..][..new.len()].copy_from_slice(new);
            } else {
                *slot = None;
            }
        }
    }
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
    inode: InodeNumber,
    owner: Role,
) -> Result<Vec<Edit>, Refused> {
    let total: u64 = patch.pieces.iter().map(|piece| u64::from(piece.length)).sum();
    require(payload.len() as u64 == if patch.zero { 0 } else { total }, "wrong length")?;
    let mut edits = Vec::new();
    let mut count = 0;
    for piece in &patch.pieces {
        let bands =
            bands_of(inode, owner, Part::Data, piece.offset, piece.length.into())?.pop().unwrap_or_default();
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
