//! The two write paths.
//!
//! *Fresh stripes* are whole, and lie past all that was ever written. They go straight into the files, with the
//! client's parity. Any other write is a *patch*, which is journalled, and closes the write hole like this:
//!
//! 1. The data server logs the new blocks and the numbered delta in one record, and syncs. After a
//!    crash before that, neither the data nor the parity has changed.
//! 2. It sends the delta and puts the blocks in place. After a crash it resends the one and replays
//!    the other. If it is lost instead, parity still matches its old bytes and its siblings'.
//! 3. The parity server logs the new parity blocks and the delta's number in one record, syncs,
//!    and puts them in place. The number makes a resent delta harmless. This step is in `deltas`.
//! 4. The client is answered.
//!
//! With the parity server out, the delta's bands are only marked dirty. With the data server out, the patch goes to
//! the parity server, marked `for_absentee`. That sets its parity to the XOR of the new bytes and the other three's.

use std::collections::BTreeMap;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::ops::Range;

use cpfs_layout::bands::{self, Span};
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::parity::xor_into;
use cpfs_layout::stripe::{Part, Rotation, SEGMENT_BYTES};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{DataReply, DeltaPiece, FileState, Patch, WriteFresh, WriteStamp};

use super::guards::{REQUEST_BLOCKS, ShutOutBy, blocks_of};
use super::outbox::{Answer, Reply};
use super::refusal::{Need, Refused, Served, require};
use super::{Help, Server};
use crate::replication::{Reconstruction, Watermarks};
use crate::storage::{BLOCK, BlockMap, count_holes, unknown_blocks};

/// A piece of a patch. It lies within one segment.
struct Edit {
    /// Where the bytes begin in the first band.
    within: usize,
    bands: Range<u64>,
    bytes: Vec<u8>,
}

/// The pieces of a patch's delta to each parity server.
type DeltasByRole = BTreeMap<Role, Vec<DeltaPiece>>;

impl Server {
    pub(super) fn write_fresh(&mut self, write: &WriteFresh, payload: &[u8], help: &Help) -> Served<Answer> {
        let stamp =
            write.stamp.filter(|stamp| stamp.exclusive).ok_or(Refused::Invalid("no exclusive lease"))?;
        let (data, parity) =
            payload.split_at_checked(write.data_length as usize).ok_or(Refused::Invalid("short data"))?;
        let parts = [(Part::Data, write.data_offset, data), (Part::Parity, write.parity_offset, parity)];
        let inode = stamp.inode();
        let mut runs = Vec::new();
        for (part, offset, bytes) in parts {
            let length = bytes.len() as u64;
            if length > 0 {
                require((offset | length).is_multiple_of(SEGMENT_BYTES), "fresh stripes must be whole")?;
                runs.extend(Rotation::of(inode).bands(self.role, part, blocks_of(offset, length)?));
            }
        }
        let state = self.admit(inode, stamp.lease_generation, ShutOutBy::AnyLaterLease, help)?;
        self.require_space(payload.len() as u64)?;
        if self.store.may_replay_repairs(inode) {
            self.empty_journal()?;
        }
        debug_assert!(!self.store.may_replay_repairs(inode), "no replay may overwrite fresh stripes");
        let written = self.store.files_mut().change(inode, |file| {
            file.set_state(&state)?;
            for (part, offset, bytes) in parts {
                file.write(part, offset / BLOCK, bytes)?;
            }
            Ok(())
        });
        match written {
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                return Err(Refused::NoSpace.into());
            }
            written => written?,
        }
        self.mark_dirty(bands::header(inode));
        for run in runs {
            let span = bands::span(inode, run);
            self.mark_dirty(span.clone());
            self.note_overwritten(inode, span);
        }
        Ok(Answer::now(DataReply::default()))
    }

    /// Stages a journalled write. Until it stages the blocks it has changed nothing, and can be tried again.
    pub(super) fn patch(&mut self, patch: &Patch, payload: &[u8], help: Help) -> Served<Answer> {
        let stamp = patch.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let inode = stamp.inode();
        let owner = if patch.for_absentee { self.replication().absent() } else { Some(self.role) };
        let owner = owner.ok_or(Refused::Invalid("nobody is absent"))?;
        let rotation = Rotation::of(inode);
        let edits = edits_of(patch, payload, inode, owner)?;
        let runs = || edits.iter().map(|edit| edit.bands.clone());
        let has_parity = |run: Range<u64>| rotation.parity_role(run.start) == self.role;
        require(!patch.for_absentee || runs().all(has_parity), "another server has the parity")?;
        let rule = if stamp.exclusive { ShutOutBy::AnyLaterLease } else { ShutOutBy::Fence };
        let state = stamped(self.admit(inode, stamp.lease_generation, rule, &help)?, &stamp);
        self.require_rebuilt(inode, runs())?;

        let part = if patch.for_absentee { Part::Parity } else { Part::Data };
        let mut blocks = BlockMap::new();
        for run in runs() {
            let (_, own) = rotation.blocks(self.role, &run);
            self.store.load(inode, part, own, &mut blocks)?;
        }
        if !help.is_last_try {
            self.require_sound(inode, part, &unknown_blocks(&blocks), &help)?;
        }
        let holes_before = count_holes(&blocks);
        let changed: Vec<_> = runs().map(|run| bands::span(inode, run)).collect();
        let deltas = match help.sum {
            None if patch.for_absentee => {
                return Err(Need::Reconstruction { inode, runs: runs().collect(), left_out: owner }.into());
            }
            Some(others) => {
                self.edit_parity(inode, edits, &others, &mut blocks);
                DeltasByRole::new()
            }
            None => self.edit_data(inode, edits, &mut blocks),
        };
        // Zeroing leaves damage unreadable, which is better than a truncation that can never finish.
        if !patch.zero {
            if let Some(block) = unknown_blocks(&blocks).first() {
                return Err(Refused::BadBlock(inode, part, *block).into());
            }
            self.require_space_for_patch(&blocks, holes_before)?;
        }

        self.store.journal_mut().stage(inode, blocks, state);
        self.note_patched(inode, changed, part);
        Ok(Answer::Durable(Reply::default(), self.queue_deltas(stamp, deltas)))
    }

    fn require_space_for_patch(&self, blocks: &BlockMap, holes_before: u64) -> Served {
        if blocks.is_empty() {
            return Ok(());
        }
        self.require_space(holes_before.saturating_sub(count_holes(blocks)) * BLOCK)?;
        // Even an overwrite needs room in the journal, for its blocks and its deltas.
        if !self.store.files().reserve_holds(3 * blocks.len() as u64 * BLOCK)? {
            return Err(Refused::NoSpace.into());
        }
        Ok(())
    }

    /// Notes the keys that a patch has changed in `part`, and marks dirty those that an absent sibling misses.
    fn note_patched(&mut self, inode: InodeNumber, changed: Vec<Span>, part: Part) {
        self.mark_dirty(bands::header(inode));
        let absent = self.replication().absent();
        for span in changed {
            let parity = Rotation::of(inode).parity_role(bands::bands_in(inode, &span).start);
            // A patch changes parity only in place of the absent server's data.
            if part == Part::Parity || Some(parity) == absent {
                self.mark_dirty(span.clone());
            }
            self.note_overwritten(inode, span);
        }
    }

    /// Adds a patch's deltas to their streams and to the next commit. Returns what the reply must wait for.
    fn queue_deltas(&mut self, stamp: WriteStamp, deltas: DeltasByRole) -> Watermarks {
        debug_assert!(self.store.journal().has_staged(stamp.inode()), "a delta is logged with its blocks");
        let absent = self.replication().absent();
        let mut marks = Watermarks::default();
        for (role, pieces) in deltas {
            debug_assert_ne!(role, self.role, "a block and its parity are on different servers");
            if Some(role) != absent {
                let (sequence, entry) = self.replication_mut().streams.push(role, stamp, pieces);
                marks[role.index()] = sequence;
                self.store.journal_mut().record(entry);
            }
        }
        marks
    }

    /// Changes data blocks, and returns the deltas for each parity server.
    fn edit_data(&self, inode: InodeNumber, edits: Vec<Edit>, blocks: &mut BlockMap) -> DeltasByRole {
        let rotation = Rotation::of(inode);
        let mut deltas = DeltasByRole::new();
        for Edit { within, bands, mut bytes } in edits {
            let role = rotation.parity_role(bands.start);
            let (_, own) = rotation.blocks(self.role, &bands);
            let (_, parity) = rotation.blocks(role, &bands);
            let pieces = deltas.entry(role).or_default();
            let offset = parity.start * BLOCK + within as u64;
            for ((index, parity), (within, change)) in own.zip(parity).zip(by_block(within, &mut bytes)) {
                let slot = blocks.entry((Part::Data, index)).or_default();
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
    fn edit_parity(
        &self,
        inode: InodeNumber,
        edits: Vec<Edit>,
        others: &Reconstruction,
        blocks: &mut BlockMap,
    ) {
        debug_assert_eq!(others.runs.len(), edits.len(), "the siblings were asked for one run for each edit");
        for (run, Edit { within, bands, mut bytes }) in edits.into_iter().enumerate() {
            let (_, own) = Rotation::of(inode).blocks(self.role, &bands);
            for ((index, band), (within, new)) in own.zip(bands).zip(by_block(within, &mut bytes)) {
                let slot = blocks.entry((Part::Parity, index)).or_default();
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
        let blocks = blocks_of(piece.offset, piece.length.into())?;
        let length = piece.length as usize;
        require(piece.offset % SEGMENT_BYTES + length as u64 <= SEGMENT_BYTES, "a piece crosses a segment")?;
        count += blocks.end - blocks.start;
        require(count <= REQUEST_BLOCKS, "too many blocks")?;
        // A patch that zeroes has no payload.
        let bytes = payload.split_off(..length).map_or_else(|| vec![0; length], <[u8]>::to_vec);
        let bands = Rotation::of(inode).bands(owner, Part::Data, blocks).next().unwrap_or_default();
        edits.push(Edit { within: (piece.offset % BLOCK) as usize, bands, bytes });
    }
    Ok(edits)
}

/// Cuts bytes that start `within` a block at block boundaries: the offset in each block, and its bytes.
fn by_block(within: usize, bytes: &mut [u8]) -> impl Iterator<Item = (usize, &mut [u8])> {
    let (head, tail) = bytes.split_at_mut(bytes.len().min(BLOCK_BYTES - within));
    std::iter::once((within, head)).chain(tail.chunks_mut(BLOCK_BYTES).map(|part| (0, part)))
}
