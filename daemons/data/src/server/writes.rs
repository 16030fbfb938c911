//! The two write paths.
//!
//! A journalled write closes the write hole like this:
//!
//! 1. The data server logs the new blocks and the numbered delta in one record, and syncs. After a
//!    crash before that, neither the data nor the parity has changed.
//! 2. It puts the blocks in place and sends the delta. After a crash it replays the one and resends
//!    the other. If it is lost instead, parity still matches its old bytes and its siblings'.
//! 3. The parity server logs the new parity blocks and the delta's number in one record, syncs,
//!    and puts them in place. The number makes a resent delta harmless.
//! 4. The client is answered.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bytes::Bytes;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero, xor_into};
use cpfs_layout::stripe::{Part, Rotation, SEGMENT_BYTES};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{DataReply, Delta, DeltaPiece, Deltas, FileState, Patch, WriteFresh, WriteStamp};

use super::requests::{REQUEST_BYTES, blocks_of};
use super::{Answer, Server};
use crate::file::BLOCK;
use crate::journal::{Blocks, merged};
use crate::parity::Marks;
use crate::refusal::{Refused, require};

impl Server {
    pub(super) fn write_fresh(&mut self, write: WriteFresh, payload: &[u8]) -> Result<Answer, Refused> {
        let stamp =
            write.stamp.filter(|stamp| stamp.exclusive).ok_or(Refused::Invalid("no exclusive lease"))?;
        let (data, parity) =
            payload.split_at_checked(write.data_length as usize).ok_or(Refused::Invalid("short data"))?;
        let runs = [(Part::Data, write.data_offset, data), (Part::Parity, write.parity_offset, parity)];
        for (_, offset, bytes) in runs.iter().filter(|(.., bytes)| !bytes.is_empty()) {
            require(offset % SEGMENT_BYTES == 0, "fresh stripes must start on a segment")?;
            blocks_of(*offset, bytes.len() as u64)?;
        }
        let inode = InodeNumber(stamp.inode);
        let state = stamped(self.admit(inode, stamp.lease_generation, true)?, &stamp);
        self.require_space(payload.len() as u64)?;
        self.store.change(inode, |file| {
            file.set_state(&state)?;
            runs.into_iter().try_for_each(|(part, offset, bytes)| file.write(part, offset / BLOCK, bytes))
        })?;
        Ok(Answer::Now(DataReply::default(), Bytes::new()))
    }

    pub(super) fn patch(&mut self, patch: Patch, mut payload: &[u8]) -> Result<Answer, Refused> {
        let stamp = patch.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let (inode, total) =
            (InodeNumber(stamp.inode), patch.pieces.iter().map(|piece| u64::from(piece.length)).sum());
        require(
            total <= REQUEST_BYTES && payload.len() as u64 == if patch.zero { 0 } else { total },
            "wrong length",
        )?;
        let state = stamped(self.admit(inode, stamp.lease_generation, stamp.exclusive)?, &stamp);

        let (mut blocks, mut holes_filled) = (Blocks::new(), 0);
        let mut deltas = BTreeMap::<Role, Vec<DeltaPiece>>::new();
        for piece in &patch.pieces {
            let (offset, length) = (piece.offset, piece.length as usize);
            require(offset % SEGMENT_BYTES + length as u64 <= SEGMENT_BYTES, "a piece crosses a segment")?;
            let mut change = payload.split_off(..length).map_or_else(|| vec![0; length], <[u8]>::to_vec);
            for (index, within, part) in by_block(offset, &mut change)? {
                let block = match self.edit(&mut blocks, inode, Part::Data, index) {
                    // It stays unreadable, which is better than a truncation that can never finish.
                    Err(damage @ Refused::BadBlock(..)) if patch.zero => {
                        tracing::error!(%damage, "a block was not zeroed");
                        continue;
                    }
                    block => block?,
                };
                holes_filled += u64::from(is_zero(block) && !is_zero(part));
                xor_into(part, &block[within..]);
                xor_into(&mut block[within..], part);
            }
            let rotation = Rotation::of(inode);
            let (role, start) = rotation.parity(rotation.stripe_at(self.role, Part::Data, offset));
            // Sent even if nothing changed: a retry's answer must wait for the first attempt's delta.
            let piece = DeltaPiece { offset: start + offset % SEGMENT_BYTES, change: change.into() };
            deltas.entry(role).or_default().push(piece);
        }
        self.require_space(holes_filled * BLOCK)?;
        // Even an overwrite needs room in the journal, for its blocks and its deltas.
        if !patch.zero && !self.store.reserve_holds(3 * total)? {
            return Err(Refused::NoSpace);
        }

        self.journal.stage(inode, blocks, state);
        let mut marks = Marks::default();
        for (role, pieces) in deltas {
            let (sequence, entry) = self.streams.push(role, stamp, pieces);
            marks[role.index()] = sequence;
            self.journal.record(entry);
        }
        Ok(Answer::Durable(DataReply::default(), marks))
    }

    pub(super) fn apply_deltas(&mut self, message: Deltas) -> Result<Answer, Refused> {
        let source = Role::new(message.source_role).ok_or(Refused::Invalid("no such role"))?;
        for delta in message.deltas {
            let applied = self.streams.applied(source);
            if delta.sequence > applied {
                require(delta.sequence == applied + 1, "deltas are missing from the stream")?;
                self.apply_delta(&delta)?;
                self.journal.record(self.streams.set_applied(source, delta.sequence));
            }
        }
        Ok(Answer::Durable(DataReply::default(), Marks::default()))
    }

    /// The data has already changed, so a delta is never fenced, and draws on the reserve of space.
    fn apply_delta(&mut self, delta: &Delta) -> Result<(), Refused> {
        let stamp = delta.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let (inode, mut blocks, mut holes_filled) = (InodeNumber(stamp.inode), Blocks::new(), 0);
        for piece in &delta.pieces {
            for (index, within, change) in by_block(piece.offset, &mut piece.change.to_vec())? {
                match self.edit(&mut blocks, inode, Part::Parity, index) {
                    Ok(block) => {
                        holes_filled += u64::from(is_zero(block) && !is_zero(change));
                        xor_into(&mut block[within..], change);
                    }
                    // Updating it would give wrong parity a right checksum. Left alone, it stays detectable.
                    Err(damage @ Refused::BadBlock(..)) => tracing::error!(%damage, "parity was not updated"),
                    Err(refused) => return Err(refused),
                }
            }
        }
        if holes_filled > 0 && !self.store.reserve_holds(holes_filled * BLOCK)? {
            return Err(Refused::Later("there is no space for parity".to_owned()));
        }
        self.journal.stage(inode, blocks, stamped(FileState::default(), &stamp));
        Ok(())
    }

    /// A block of a change that is being put together, read in on first use.
    fn edit<'a>(
        &mut self,
        blocks: &'a mut Blocks,
        inode: InodeNumber,
        part: Part,
        index: u64,
    ) -> Result<&'a mut Vec<u8>, Refused> {
        Ok(match blocks.entry((part, index)) {
            Entry::Occupied(block) => block.into_mut(),
            Entry::Vacant(slot) => slot.insert(self.journal.block(&mut self.store, inode, part, index)?),
        })
    }

    fn require_space(&self, bytes: u64) -> Result<(), Refused> {
        let full = bytes > 0 && (self.group_full || self.store.space()?.free_bytes == 0);
        if full { Err(Refused::NoSpace) } else { Ok(()) }
    }
}

fn stamped(state: FileState, stamp: &WriteStamp) -> FileState {
    let WriteStamp { lease_generation: newest_generation, end, mtime, .. } = *stamp;
    merged(state, FileState { newest_generation, end, mtime, ..FileState::default() })
}

/// Cuts bytes that start at `offset` at block boundaries: each block, the offset in it, and the bytes.
fn by_block(offset: u64, bytes: &mut [u8]) -> Result<impl Iterator<Item = (u64, usize, &mut [u8])>, Refused> {
    let (blocks, within) = (blocks_of(offset, bytes.len() as u64)?, (offset % BLOCK) as usize);
    let (head, tail) = bytes.split_at_mut(bytes.len().min(BLOCK_BYTES - within));
    let parts = std::iter::once((within, head)).chain(tail.chunks_mut(BLOCK_BYTES).map(|part| (0, part)));
    Ok(blocks.zip(parts).map(|(index, (within, part))| (index, within, part)))
}
