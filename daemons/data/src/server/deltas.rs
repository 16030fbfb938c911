//! The parity server's half of a journalled write: step 3 in `writes`.
//!
//! The data has already changed, so a delta is never fenced and never waits for a repair. It draws on the reserve
//! of space.

use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::parity::xor_into;
use cpfs_layout::stripe::Part;
use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::{DataReply, Delta, Deltas, FileState, WriteStamp};

use super::Server;
use super::guards::runs_of;
use super::outbox::{Answer, Output};
use super::refusal::{Refused, Served, all, require};
use super::writes::stamped;
use crate::objects::{BLOCK, BlockMap, count_holes, unknown_blocks};
use crate::replication::Change;

impl Server {
    /// Applies those of a sibling's deltas that have not been applied before.
    pub(super) fn apply_deltas(&mut self, message: &Deltas) -> Served<Answer> {
        let source = Role::new(message.source_role).ok_or(Refused::Invalid("no such role"))?;
        let applied = self.replication().streams.applied(source);
        let new = || message.deltas.iter().filter(|delta| delta.sequence > applied);
        let changes = all(new().map(|delta| self.split_delta(source, delta)))?;
        // Every delta's parity is asked for before any is needed, so that the disk reads them side by side.
        if changes.len() > 1 {
            all(changes.iter().map(|changes| self.load_parity(changes)))?;
        }
        self.witness(source, message.commits);
        for (delta, changes) in new().zip(changes) {
            let applied = self.replication().streams.applied(source);
            require(delta.sequence == applied + 1, "deltas are missing from the stream")?;
            if let Some(stamp) = delta.stamp {
                self.apply_changes(stamp, changes)?;
            }
            let entry = self.replication_mut().streams.set_applied(source, delta.sequence);
            self.store.journal_mut().record(entry);
        }
        Ok(Answer { states_commits: true, ..Answer::after(self.store.after_commit(), DataReply::default()) })
    }

    fn apply_changes(&mut self, stamp: WriteStamp, changes: Vec<Change>) -> Served {
        let inode = stamp.inode();
        if stamp.lease_generation < self.tombstones.least_generation(inode) {
            return Ok(());
        }
        self.store.require_memory()?;
        let mut blocks = self.load_parity(&changes)?;
        let growth_bytes = count_holes(&blocks) * BLOCK;
        if !self.has_room_for(growth_bytes) {
            return Err(Refused::Later("there is no space for parity".to_owned()).into());
        }

        for change in changes {
            if let Some(slot) = blocks.get_mut(&change.band) {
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
        let runs = runs_of(&unknown_blocks(&blocks));
        if !runs.is_empty() {
            self.outbox.push(Output::Repair { inode, runs });
        }
        self.store.stage(inode, &blocks, stamped(FileState::default(), &stamp), growth_bytes);
        Ok(())
    }

    /// Loads the parity that one delta changes. That which is still to be rebuilt will include the delta then.
    fn load_parity(&mut self, changes: &[Change]) -> Served<BlockMap> {
        let Some(first) = changes.first() else { return Ok(BlockMap::new()) };
        let rebuilt = changes.iter().filter(|change| !self.missing().overlaps(key_of(change)));
        let mut bands: Vec<_> = rebuilt.map(|change| change.band).collect();
        bands.sort_unstable();
        bands.dedup();
        Ok(self.store.load(first.inode, &runs_of(&bands))?)
    }

    /// Cuts a delta into what it does to each block. It leaves out changes of all zeros.
    fn split_delta(&self, source: Role, delta: &Delta) -> Served<Vec<Change>> {
        require(delta.stamp.is_some() || delta.pieces.is_empty(), "no stamp")?;
        let inode = InodeNumber(delta.stamp.map_or(0, |stamp| stamp.inode));
        let mut changes = Vec::new();
        for piece in &delta.pieces {
            let runs = self.bands_under(inode, Part::Parity, piece.offset, piece.change.len() as u64)?;
            let mut rest = piece.change.clone();
            let mut within = (piece.offset % BLOCK) as usize;
            for band in runs.into_iter().flatten() {
                let bytes = rest.split_to(rest.len().min(BLOCK_BYTES - within));
                if piece.is_lost || !is_zero(&bytes) {
                    let bytes = if piece.is_lost { None } else { Some(bytes) };
                    changes.push(Change { source, sequence: delta.sequence, inode, band, within, bytes });
                }
                within = 0;
            }
        }
        Ok(changes)
    }
}

fn key_of(change: &Change) -> bands::Span {
    bands::span(change.inode, change.band..change.band + 1)
}
