//! The parity server's half of a journalled write: step 3 in `writes`.
//!
//! The data has already changed, so a delta is never fenced and never waits for a repair. It draws on the reserve
//! of space.

use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::galois::multiply_add;
use cpfs_layout::stripe::{Part, SEGMENT_BYTES};
use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::{DataReply, Delta, Deltas, FileState, WriteStamp};

use super::Server;
use super::guards::{bands_of, runs_of};
use super::outbox::{Answer, Output};
use super::refusal::{Refused, Served, all, require};
use super::writes::stamped;
use crate::objects::{BLOCK, BlockMap, count_holes, unknown_blocks};
use crate::replication::Change;

impl Server {
    /// Applies those of a sibling's deltas that have not been applied before.
    pub(super) fn apply_deltas(&mut self, message: &Deltas) -> Served<Answer> {
        let source = self.role_of(message.source_role)?;
        let applied = self.replication().streams.applied(source);
        let new: Vec<_> = message.deltas.iter().filter(|delta| delta.sequence > applied).collect();
        for delta in &new {
            self.check_delta(delta)?;
        }
        let new: Vec<_> = new.into_iter().map(|delta| self.unseen_part(source, delta)).collect();
        let changes = all(new.iter().map(|delta| Ok(self.split_delta(source, self.role, delta)?)))?;
        // Every delta's parity is asked for before any is needed, so that the disk reads them side by side.
        if changes.len() > 1 {
            all(changes.iter().map(|changes| self.load_parity(changes)))?;
        }
        self.witness(source, message.commits);
        for (delta, changes) in new.into_iter().zip(changes) {
            let applied = self.replication().streams.applied(source);
            require(delta.sequence == applied + 1, "deltas are missing from the stream")?;
            if let Some(stamp) = delta.stamp {
                self.apply_changes(stamp, changes)?;
            }
            let entry = self.replication_mut().streams.set_applied(source, delta.sequence);
            self.store.journal_mut().record(entry);
            self.retain(source, delta);
        }
        self.release(source, message);
        Ok(Answer { states_commits: true, ..Answer::after(self.store.after_commit(), DataReply::default()) })
    }

    /// Refuses a delta that no sibling could have made.
    fn check_delta(&self, delta: &Delta) -> Result<(), Refused> {
        let Some(stamp) = delta.stamp else { return require(delta.pieces.is_empty(), "no stamp") };
        require(
            delta.origin.is_some() == self.replication().has_several_parities(),
            "an origin is missing or unwanted",
        )?;
        let rotation = self.rotation(stamp.inode());
        for piece in &delta.pieces {
            let length = piece.change.len() as u64;
            self.bands_under(stamp.inode(), Part::Parity, piece.offset, length)?;
            require(piece.offset % SEGMENT_BYTES + length <= SEGMENT_BYTES, "a piece crosses a segment")?;
            if let Some(origin) = delta.origin {
                let stripe = rotation.stripe_at(self.role, Part::Parity, piece.offset);
                require(
                    !rotation.has_parity(self.role_of(origin.data_role)?, stripe),
                    "its origin has no data there",
                )?;
            }
        }
        Ok(())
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
                    multiply_add(
                        &mut block[change.within..],
                        bytes,
                        change.factor_for(self.rotation(inode), self.role),
                    );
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

    /// Cuts a delta for a parity server into what it does to each block. It leaves out changes of all zeros.
    pub(super) fn split_delta(
        &self,
        source: Role,
        parity: Role,
        delta: &Delta,
    ) -> Result<Vec<Change>, Refused> {
        let Delta { sequence, origin, .. } = *delta;
        let inode = InodeNumber(delta.stamp.map_or(0, |stamp| stamp.inode));
        let mut changes = Vec::new();
        for piece in &delta.pieces {
            let runs = bands_of(
                self.rotation(inode),
                parity,
                Part::Parity,
                piece.offset,
                piece.change.len() as u64,
            )?;
            let mut rest = piece.change.clone();
            let mut within = (piece.offset % BLOCK) as usize;
            for band in runs.into_iter().flatten() {
                let bytes = rest.split_to(rest.len().min(BLOCK_BYTES - within));
                if piece.is_lost || !is_zero(&bytes) {
                    let bytes = if piece.is_lost { None } else { Some(bytes) };
                    changes.push(Change { source, sequence, origin, inode, band, within, bytes });
                }
                within = 0;
            }
        }
        Ok(changes)
    }
}

pub(super) fn key_of(change: &Change) -> bands::Span {
    bands::span(change.inode, change.band..change.band + 1)
}
