//! The two write paths.
//!
//! A journalled write closes the write hole like this:
//!
//! 1. The data server logs the new blocks and the numbered delta in one record, and syncs. After a
//!    crash before that, neither the data nor the parity has changed.
//! 2. It sends the delta and puts the blocks in place. After a crash it resends the one and replays
//!    the other. If it is lost instead, parity still matches its old bytes and its siblings'.
//! 3. The parity server logs the new parity blocks and the delta's number in one record, syncs,
//!    and puts them in place. The number makes a resent delta harmless.
//! 4. The client is answered.
//!
//! With the parity server out, the delta is only noted as missed. With the data server out, the
//! parity server sets its parity to the XOR of the new bytes and the other three's.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::bands;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero, xor_into};
use cpfs_layout::stripe::{Part, Rotation, SEGMENT_BYTES};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{Delta, DeltaPiece, Deltas, FileState, Patch, WriteFresh, WriteStamp};

use super::guards::{REQUEST_BLOCKS, blocks_of};
use super::{Answer, Help, Output, Reply, Server};
use crate::file::BLOCK;
use crate::journal::Blocks;
use crate::parity::Marks;
use crate::refusal::{Need, Refused, Served, require};
use crate::sum::{Change, Sum};

/// A piece of a patch.
struct Edit {
    /// Where the bytes begin in the first band.
    within: usize,
    bands: Range<u64>,
    bytes: Vec<u8>,
}

impl Server {
    pub(super) fn write_fresh(&mut self, write: &WriteFresh, payload: &[u8], help: &Help) -> Served<Answer> {
        let stamp =
            write.stamp.filter(|stamp| stamp.exclusive).ok_or(Refused::Invalid("no exclusive lease"))?;
        let (data, parity) =
            payload.split_at_checked(write.data_length as usize).ok_or(Refused::Invalid("short data"))?;
        let parts = [(Part::Data, write.data_offset, data), (Part::Parity, write.parity_offset, parity)];
        let inode = InodeNumber(stamp.inode);
        let mut runs = Vec::new();
        for (part, offset, bytes) in parts.into_iter().filter(|(.., bytes)| !bytes.is_empty()) {
            require(
                (offset | bytes.len() as u64).is_multiple_of(SEGMENT_BYTES),
                "fresh stripes must be whole",
            )?;
            runs.extend(Rotation::of(inode).bands(self.role, part, blocks_of(offset, bytes.len() as u64)?));
        }
        let state = self.admit(inode, stamp.lease_generation, true, help)?;
        self.require_space(payload.len() as u64)?;
        if self.repaired.contains(&inode) {
            self.empty_journal()?;
        }
        let written = self.store.change(inode, |file| {
            file.set_state(&state)?;
            parts.into_iter().try_for_each(|(part, offset, bytes)| file.write(part, offset / BLOCK, bytes))
        });
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        match written {
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                return Err(Refused::NoSpace.into());
            }
            written => written?,
        }
        self.note_missed(bands::header(inode));
        for span in runs.into_iter().map(|run| bands::span(inode, run)) {
            self.note_missed(span.clone());
            self.note_overwritten(inode, span);
        }
        Ok(Answer::Now(Reply::default()))
    }

    pub(super) fn patch(&mut self, patch: &Patch, payload: &[u8], help: Help) -> Served<Answer> {
        let stamp = patch.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let owner = if patch.for_absentee { self.absent() } else { Some(self.role) };
        let inode = InodeNumber(stamp.inode);
        let owner = owner.ok_or(Refused::Invalid("nobody is absent"))?;
        let rotation = Rotation::of(inode);
        let edits = edits_of(patch, payload, inode, owner)?;
        let runs = || edits.iter().map(|edit| edit.bands.clone());
        let has_parity = |run: Range<u64>| rotation.parity_role(run.start) == self.role;
        require(!patch.for_absentee || runs().all(has_parity), "another server has the parity")?;
        let state = stamped(self.admit(inode, stamp.lease_generation, stamp.exclusive, &help)?, &stamp);
        self.require_rebuilt(inode, runs())?;

        let part = if patch.for_absentee { Part::Parity } else { Part::Data };
        let mut blocks = Blocks::new();
        for run in runs() {
            self.journal.load(
                &mut self.store,
                inode,
                part,
                rotation.blocks(self.role, &run).1,
                &mut blocks,
            )?;
        }
        if !help.is_last_try {
            self.require_sound(inode, part, &unknown(&blocks), &help)?;
        }
        let holes_before = holes(&blocks);
        let mut deltas = BTreeMap::<Role, Vec<DeltaPiece>>::new();
        let changed: Vec<_> = runs().map(|run| bands::span(inode, run)).collect();
        match help.sum {
            None if patch.for_absentee => return Err(Need::Sum(inode, runs().collect(), owner).into()),
            Some(sum) => self.absorb(inode, edits, &sum, &mut blocks),
            None => deltas = self.overwrite(inode, edits, &mut blocks),
        }
        // Zeroing leaves damage unreadable, which is better than a truncation that can never finish.
        if let Some(block) = unknown(&blocks).first().filter(|_| !patch.zero) {
            return Err(Refused::BadBlock(inode, part, *block).into());
        }
        if !patch.zero && !blocks.is_empty() {
            self.require_space(holes_before.saturating_sub(holes(&blocks)) * BLOCK)?;
            // Even an overwrite needs room in the journal, for its blocks and its deltas.
            if !self.store.reserve_holds(3 * blocks.len() as u64 * BLOCK)? {
                return Err(Refused::NoSpace.into());
            }
        }

        self.journal.stage(inode, blocks, state);
        self.note_missed(bands::header(inode));
        let absent = self.absent();
        let mut marks = Marks::default();
        for span in changed {
            let parity = rotation.parity_role(bands::bands_in(inode, &span).start);
            if patch.for_absentee || Some(parity) == absent {
                self.note_missed(span.clone());
            }
            self.note_overwritten(inode, span);
        }
        for (role, pieces) in deltas.into_iter().filter(|(role, _)| Some(*role) != absent) {
            let (sequence, entry) = self.ledger.streams.push(role, stamp, pieces);
            marks[role.index()] = sequence;
            self.journal.record(entry);
        }
        Ok(Answer::durable(marks))
    }

    /// Changes data blocks, and returns the deltas for each parity server.
    fn overwrite(
        &self,
        inode: InodeNumber,
        edits: Vec<Edit>,
        blocks: &mut Blocks,
    ) -> BTreeMap<Role, Vec<DeltaPiece>> {
        let rotation = Rotation::of(inode);
        let mut deltas = BTreeMap::<_, Vec<_>>::new();
        for Edit { within, bands, mut bytes } in edits {
            let role = rotation.parity_role(bands.start);
            let own = rotation.blocks(self.role, &bands).1;
            let pieces = deltas.entry(role).or_default();
            let parity = rotation.blocks(role, &bands).1;
            let offset = parity.start * BLOCK + within as u64;
            for ((index, parity), (within, change)) in own.zip(parity).zip(by_block(within, &mut bytes)) {
                match blocks.entry((Part::Data, index)).or_default() {
                    Some(block) => {
                        xor_into(change, &block[within..]);
                        xor_into(&mut block[within..], change);
                    }
                    // A whole block needs nothing of the old one, and its parity can then be made afresh.
                    damaged => {
                        *damaged = (change.len() == BLOCK_BYTES).then(|| change.to_vec());
                        pieces.push(DeltaPiece {
                            offset: parity * BLOCK,
                            change: vec![0].into(),
                            is_lost: true,
                        });
                    }
                }
            }
            // Sent even if nothing changed: a retry's answer must wait for the first attempt's delta.
            pieces.push(DeltaPiece { offset, change: bytes.into(), is_lost: false });
        }
        deltas
    }

    /// Changes parity blocks so that the absent server's bytes come out as the new ones.
    fn absorb(&self, inode: InodeNumber, edits: Vec<Edit>, others: &Sum, blocks: &mut Blocks) {
        for (run, Edit { within, bands, mut bytes }) in edits.into_iter().enumerate() {
            let own = Rotation::of(inode).blocks(self.role, &bands).1;
            for ((index, band), (within, new)) in own.zip(bands).zip(by_block(within, &mut bytes)) {
                let slot = blocks.entry((Part::Parity, index)).or_default();
                let old = slot.take().or_else(|| (new.len() == BLOCK_BYTES).then(|| new.to_vec()));
                *slot = old.zip(others.block(run, band)).map(|(mut block, others)| {
                    xor_into(new, &others[within..]);
                    block[within..][..new.len()].copy_from_slice(new);
                    block
                });
            }
        }
    }

    pub(super) fn apply_deltas(&mut self, message: &Deltas) -> Served<Answer> {
        let source = Role::new(message.source_role).ok_or(Refused::Invalid("no such role"))?;
        for delta in &message.deltas {
            let applied = self.ledger.streams.applied(source);
            if delta.sequence > applied {
                require(delta.sequence == applied + 1, "deltas are missing from the stream")?;
                self.apply_delta(source, delta)?;
                self.journal.record(self.ledger.streams.set_applied(source, delta.sequence));
            }
        }
        Ok(Answer::durable(Marks::default()))
    }

    /// The data has already changed, so a delta is never fenced and never waits for a repair. It
    /// draws on the reserve of space.
    fn apply_delta(&mut self, source: Role, delta: &Delta) -> Served {
        let stamp = delta.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let inode = InodeNumber(stamp.inode);
        let mut blocks = Blocks::new();
        let mut changes = Vec::new();
        if stamp.lease_generation < self.tombstones.least_generation(inode) {
            return Ok(());
        }
        for piece in &delta.pieces {
            let range = blocks_of(piece.offset, piece.change.len() as u64)?;
            self.journal.load(&mut self.store, inode, Part::Parity, range.clone(), &mut blocks)?;
            let mut rest = piece.change.clone();
            let mut within = (piece.offset % BLOCK) as usize;
            for (index, band) in
                range.clone().zip(Rotation::of(inode).bands(self.role, Part::Parity, range).flatten())
            {
                let bytes: Bytes = rest.split_to(rest.len().min(BLOCK_BYTES - within));
                let within = std::mem::take(&mut within);
                let is_change = piece.is_lost || !is_zero(&bytes);
                let bytes = (!piece.is_lost).then_some(bytes);
                changes.extend(
                    is_change
                        .then_some((index, Change { source, sequence: delta.sequence, band, within, bytes })),
                );
            }
        }
        // Parity that is still to be rebuilt will include the delta then.
        let is_kept = |change: &Change| {
            !self.rebuild.missing.overlaps(bands::span(inode, change.band..change.band + 1))
        };
        let mut changed = Blocks::new();
        changed.extend(
            changes
                .iter()
                .filter(|(_, it)| is_kept(it))
                .filter_map(|(index, _)| blocks.remove_entry(&(Part::Parity, *index))),
        );
        let holes_filled = holes(&changed);
        if holes_filled > 0 && !self.store.reserve_holds(holes_filled * BLOCK)? {
            return Err(Refused::Later("there is no space for parity".to_owned()).into());
        }
        for (index, change) in changes {
            if let Some(slot) = changed.get_mut(&(Part::Parity, index)) {
                *slot = slot.take().zip(change.bytes.as_ref()).map(|(mut block, bytes)| {
                    xor_into(&mut block[change.within..], bytes);
                    block
                });
            }
            let span = bands::span(inode, change.band..change.band + 1);
            self.tell_watches(&span, |watch| {
                watch.touched_by_deltas.insert(span.clone());
                watch.log(change.clone());
            });
        }
        let runs = self.runs_of(inode, Part::Parity, &unknown(&changed));
        self.outputs.extend((!runs.is_empty()).then_some(Output::Repair { inode, runs }));
        self.journal.stage(inode, changed, stamped(FileState::default(), &stamp));
        Ok(())
    }
}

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
        let bytes = payload.split_off(..length).map_or_else(|| vec![0; length], <[u8]>::to_vec);
        let bands = Rotation::of(inode).bands(owner, Part::Data, blocks).next().unwrap_or_default();
        edits.push(Edit { within: (piece.offset % BLOCK) as usize, bands, bytes });
    }
    Ok(edits)
}

fn unknown(blocks: &Blocks) -> Vec<u64> {
    blocks.iter().filter(|(_, block)| block.is_none()).map(|((_, index), _)| *index).collect()
}

fn holes(blocks: &Blocks) -> u64 {
    blocks.values().flatten().filter(|block| is_zero(block)).count() as u64
}

fn stamped(state: FileState, stamp: &WriteStamp) -> FileState {
    let WriteStamp { lease_generation, end, mtime, .. } = *stamp;
    // The metadata server's own patches claim no end.
    let end_generation = if end == 0 { 0 } else { lease_generation };
    state.merged(FileState {
        newest_generation: lease_generation,
        end_generation,
        end,
        mtime,
        ..FileState::default()
    })
}

/// Cuts bytes that start `within` a block at block boundaries: the offset in each block, and its bytes.
fn by_block(within: usize, bytes: &mut [u8]) -> impl Iterator<Item = (usize, &mut [u8])> {
    let (head, tail) = bytes.split_at_mut(bytes.len().min(BLOCK_BYTES - within));
    std::iter::once((within, head)).chain(tail.chunks_mut(BLOCK_BYTES).map(|part| (0, part)))
}
