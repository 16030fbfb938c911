//! Putting right what is damaged, and giving up what is lost.

use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::{DATA_SEGMENTS, Rotation, SEGMENT_BYTES, STRIPE_BYTES};
use cpfs_proto::{BandRun, CheckParity, DataReply, FileState, ForfeitedFile};

use super::guards::{ShutOutBy, runs_from, runs_of};
use super::outbox::Answer;
use super::refusal::{Need, Refused, Served, require};
use super::{Aid, Server};
use crate::metrics;
use crate::objects::{BLOCK, BlockMap, Content, HeaderChange};
use crate::replication::{FileRuns, Reconstruction, Runs, Watch};
use crate::storage::Blocked;

/// The most bands of a suspect that are checked at once.
const BANDS_PER_INSPECTION: u64 = 256;

/// The result of checking some of a suspect's blocks.
pub(crate) struct Inspected {
    /// The bands that were checked.
    pub bands: Range<u64>,
    pub bad: Runs,
    /// They are poisoned, and so may be past repair with no fault of this disk.
    pub is_poisoned: bool,
}

impl Server {
    /// Checks the next blocks of a suspect that take space. Returns `None` if there are none from this band on.
    pub(crate) fn inspect(&mut self, inode: InodeNumber, from: u64) -> Result<Option<Inspected>, Blocked> {
        let Some(next) = self.store.next_data(inode, from)? else { return Ok(None) };
        // A little poison may be parity that a delta found damaged. A lot is a loss, and is left to a scrub.
        if next.content == Content::Poisoned {
            let mut bad = Runs::new();
            if next.blocks() <= BANDS_PER_INSPECTION {
                bad.push(next.bands.clone());
            }
            return Ok(Some(Inspected { bands: next.bands, bad, is_poisoned: true }));
        }
        let bands = next.bands.start..FILE_BANDS.min(next.bands.start + BANDS_PER_INSPECTION);
        let extents = self.store.extents(inode, &bands)?;
        let runs: Runs =
            extents.iter().filter(|extent| extent.takes_space()).map(|extent| extent.bands.clone()).collect();
        let checked = self.store.read(inode, &runs)?;
        self.store.note_damage(inode, &checked);
        Ok(Some(Inspected { bands, bad: runs_of(&checked.bad), is_poisoned: false }))
    }

    /// Replaces damaged blocks with what the siblings make of them. Returns how many it could.
    pub(crate) fn try_repair(
        &mut self,
        inode: InodeNumber,
        fetched: &Reconstruction,
        watch: &Watch,
    ) -> Result<u32, Blocked> {
        let runs: Runs = fetched.runs.iter().map(|(run, _)| run.clone()).collect();
        let stored = self.store.load(inode, &runs)?;
        let mut blocks = BlockMap::new();
        for (index, run) in runs.into_iter().enumerate() {
            for band in run {
                // A block that is sound by now has been given new content, perhaps before the watch began.
                if stored[&band].is_none()
                    && let Some(bytes) = fetched.block(index, band)
                    && !watch.overwritten.overlaps(bands::span(inode, band..band + 1))
                {
                    blocks.insert(band, Some(bytes.to_vec()));
                }
            }
        }
        self.commit_repairs(inode, &blocks)
    }

    /// Replaces a damaged header with what the siblings have in theirs.
    pub(crate) fn try_repair_header(&mut self, inode: InodeNumber, state: FileState) -> Result<(), Blocked> {
        if self.store.state(inode)?.is_none() {
            tracing::warn!(%inode, "repaired a damaged header");
            self.store.change_header(inode, HeaderChange::mending(state));
        }
        Ok(())
    }

    /// Compares a stripe's parity with its data, and repairs the parity blocks that fail their checksums.
    ///
    /// If every block matches its checksum and yet they disagree, any of the five may be the wrong one. Rewriting the
    /// parity could then destroy the only trace of the right bytes, so it is reported and left.
    pub(super) fn check_parity(&mut self, request: &CheckParity, mut aid: Aid) -> Served<Answer> {
        let inode = request.inode();
        let first = request.stripe.saturating_mul(STRIPE_BANDS);
        let runs = runs_from(inode, &[BandRun { first, count: STRIPE_BANDS as u32 }], self.role)?;
        require(self.replication().absent().is_none(), "a server is absent")?;
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, &aid)?;
        self.require_rebuilt(inode, &runs)?;
        let stored = self.store.load(inode, &runs)?;
        let Some(right_parity) = aid.reconstructions.pop() else {
            return Err(
                Need::Reconstruction { files: vec![FileRuns { inode, runs }], left_out: self.role }.into()
            );
        };
        if right_parity.newest_generation > request.lease_generation {
            return Err(Refused::Fenced(inode).into());
        }
        let mut repaired = BlockMap::new();
        for (band, stored) in stored {
            match (stored, right_parity.block(0, band)) {
                (None, Some(right)) => _ = repaired.insert(band, Some(right.to_vec())),
                (Some(stored), Some(right)) if stored != right => {
                    return Err(Refused::Disagreement(inode, request.stripe).into());
                }
                _ => {}
            }
        }
        let repaired_blocks = self.commit_repairs(inode, &repaired)?;
        Ok(Answer::now(DataReply { repaired_blocks, ..DataReply::default() }))
    }

    /// Fences files, and makes this server's blocks of them unreadable, so that what is lost cannot pass for a hole.
    ///
    /// Later repairs bring back each block whose band has lost no other.
    pub(super) fn poison_files(&mut self, files: &[ForfeitedFile]) -> Served<Answer> {
        require(files.iter().all(|file| file.bytes <= FILE_BYTES), "a file is too long")?;
        self.store.require_memory()?;
        for lost in files {
            let inode = lost.inode();
            let generation = lost.lease_generation;
            if lost.unless_current && !self.replication().to_rebuild().overlaps(bands::whole(inode)) {
                continue;
            }
            tracing::debug!(%inode, generation, lost.bytes, "fencing a file, and poisoning its blocks");
            let fence =
                FileState { fenced_below: generation, newest_generation: generation, ..FileState::default() };
            let end = self.end_of_share(inode, lost.bytes);
            self.store.blank(inode, 0..end, Content::Poisoned);
            self.store.blank(inode, end..FILE_BANDS, Content::Hole);
            self.store.change_header(inode, HeaderChange::mending(fence));
            self.tombstones.remove(inode);
            self.mark_dirty(bands::whole(inode));
            self.note_overwritten(bands::whole(inode));
        }
        self.store.journal_mut().hurry();
        let witnessed = self.request_witness();
        Ok(Answer::after(self.store.after_any_change(), DataReply::default()).and_deltas(witnessed))
    }

    /// The band after the last block that this server has of the first `bytes` of a file on this group.
    fn end_of_share(&self, inode: InodeNumber, bytes: u64) -> u64 {
        let last_stripe = bytes / STRIPE_BYTES;
        // Parity is as long as the stripe's first segment.
        let has_segment = |index: &u64| Rotation::of(inode).data(last_stripe, *index).0 == self.role;
        let index = (0..DATA_SEGMENTS).find(has_segment).unwrap_or(0);
        let in_last = (bytes % STRIPE_BYTES).saturating_sub(index * SEGMENT_BYTES).min(SEGMENT_BYTES);
        last_stripe * STRIPE_BANDS + in_last.div_ceil(BLOCK)
    }

    /// Commits repaired blocks, unless their file has been removed or there is no room. Returns how many it committed.
    fn commit_repairs(&mut self, inode: InodeNumber, blocks: &BlockMap) -> Result<u32, Blocked> {
        let count = blocks.len() as u32;
        let generation = self.store.state(inode)?.unwrap_or_default().newest_generation;
        if count == 0 || generation < self.tombstones.least_generation(inode) {
            return Ok(0);
        }
        self.store.require_memory()?;
        let bytes = u64::from(count) * BLOCK;
        if !self.has_room_for(bytes) {
            return Err(Blocked);
        }
        tracing::warn!(%inode, blocks = count, "repaired from the rest of the stripe");
        metrics::BLOCKS.with_label_values(&["repaired"]).inc_by(count.into());
        self.store.stage(inode, blocks, FileState::default(), bytes);
        Ok(count)
    }
}
