//! The parity server's half of a journalled write: step 3 in `writes`.
//!
//! The data has already changed, so a delta is never fenced and never waits for a repair. It draws on the reserve
//! of space.

use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::parity::xor_into;
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::{DataReply, Delta, Deltas, FileState};

use super::Server;
use super::guards::blocks_of;
use super::outbox::{Answer, Output};
use super::refusal::{Refused, Served, require};
use super::writes::stamped;
use crate::replication::Change;
use crate::storage::{BLOCK, BlockMap, count_holes, unknown_blocks};

/// A change, and the index of its block in this server's parity file.
struct BlockChange {
    index: u64,
    change: Change,
}

impl Server {
    /// Applies those of a sibling's deltas that have not been applied before.
    pub(super) fn apply_deltas(&mut self, message: &Deltas) -> Served<Answer> {
        let source = Role::new(message.source_role).ok_or(Refused::Invalid("no such role"))?;
        for delta in &message.deltas {
            let applied = self.replication().streams.applied(source);
            if delta.sequence > applied {
                require(delta.sequence == applied + 1, "deltas are missing from the stream")?;
                self.apply_delta(source, delta)?;
                let entry = self.replication_mut().streams.set_applied(source, delta.sequence);
                self.store.journal_mut().record(entry);
            }
        }
        Ok(Answer::after_commit(DataReply::default()))
    }

    fn apply_delta(&mut self, source: Role, delta: &Delta) -> Served {
        let stamp = delta.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let inode = stamp.inode();
        if stamp.lease_generation < self.tombstones.least_generation(inode) {
            return Ok(());
        }
        let mut loaded = BlockMap::new();
        let changes = self.split_delta(source, delta, inode, &mut loaded)?;
        let key_of = |change: &Change| bands::span(inode, change.band..change.band + 1);

        let mut blocks = BlockMap::new();
        for BlockChange { index, change } in &changes {
            // Parity that is still to be rebuilt will include the delta then.
            if !self.missing().overlaps(key_of(change))
                && let Some(block) = loaded.remove(&(Part::Parity, *index))
            {
                blocks.insert((Part::Parity, *index), block);
            }
        }
        let holes_filled = count_holes(&blocks);
        if holes_filled > 0 && !self.store.files().reserve_holds(holes_filled * BLOCK)? {
            return Err(Refused::Later("there is no space for parity".to_owned()).into());
        }

        for BlockChange { index, change } in changes {
            if let Some(slot) = blocks.get_mut(&(Part::Parity, index)) {
                if let Some(block) = slot
                    && let Some(bytes) = &change.bytes
                {
                    xor_into(&mut block[change.within..], bytes);
                } else {
                    *slot = None;
                }
            }
            self.watches.note_delta(&key_of(&change), &change);
        }
        let runs = self.runs_of(inode, Part::Parity, &unknown_blocks(&blocks));
        if !runs.is_empty() {
            self.outbox.push(Output::Repair { inode, runs });
        }
        self.store.journal_mut().stage(inode, blocks, stamped(FileState::default(), &stamp));
        Ok(())
    }

    /// Cuts a delta into what it does to each block, and loads those blocks. It leaves out changes of all zeros.
    fn split_delta(
        &mut self,
        source: Role,
        delta: &Delta,
        inode: InodeNumber,
        loaded: &mut BlockMap,
    ) -> Served<Vec<BlockChange>> {
        let mut changes = Vec::new();
        for piece in &delta.pieces {
            let range = blocks_of(piece.offset, piece.change.len() as u64)?;
            self.store.load(inode, Part::Parity, range.clone(), loaded)?;
            let bands = Rotation::of(inode).bands(self.role, Part::Parity, range.clone()).flatten();
            let mut rest = piece.change.clone();
            let mut within = (piece.offset % BLOCK) as usize;
            for (index, band) in range.zip(bands) {
                let bytes = rest.split_to(rest.len().min(BLOCK_BYTES - within));
                if piece.is_lost || !is_zero(&bytes) {
                    let bytes = if piece.is_lost { None } else { Some(bytes) };
                    let change = Change { source, sequence: delta.sequence, band, within, bytes };
                    changes.push(BlockChange { index, change });
                }
                within = 0;
            }
        }
        Ok(changes)
    }
}
