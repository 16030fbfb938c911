//! Putting right what is damaged, and giving up what is lost.

use std::ops::Range;

use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::parity::Verdict;
use cpfs_layout::stripe::SEGMENT_BYTES;
use cpfs_layout::{InodeNumber, Roles};
use cpfs_proto::{BandRun, CheckParity, DataReply, FileState, ForfeitedFile};

use super::guards::{ShutOutBy, runs_from, runs_of};
use super::outbox::Answer;
use super::refusal::{Breadth, Need, Refused, Served, require};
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

    /// Compares a stripe's parities with its data, and repairs this server's blocks that fail their checksums.
    ///
    /// If every block matches its checksum and yet they disagree, that is reported and left. With one parity any of
    /// them may be the wrong one. With more, the odd one out is named. It may still hold the only right bytes: a write
    /// over a wrong block puts the block right, and passes its error on to every parity.
    pub(super) fn check_parity(&mut self, request: &CheckParity, mut aid: Aid) -> Served<Answer> {
        let inode = request.inode();
        let rotation = self.rotation(inode);
        let first = request.stripe.saturating_mul(STRIPE_BANDS);
        let runs = runs_from(rotation, &[BandRun { first, count: STRIPE_BANDS as u32 }], self.role)?;
        require(self.presence().absent.is_empty(), "a server is absent")?;
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, &aid)?;
        self.require_rebuilt(inode, &runs)?;
        let file = FileRuns { inode, runs };
        let own = self.own_column(&file)?;
        let Some(mut columns) = aid.columns.pop() else {
            return Err(Need::Reconstruction {
                files: vec![file],
                left_out: self.role,
                breadth: Breadth::All,
            }
            .into());
        };
        if columns.newest_generation > request.lease_generation {
            return Err(Refused::Fenced(inode).into());
        }

        let decoded = columns.decode(self.role);
        let repair = |band: &u64| Some((*band, Some(decoded.block(0, *band)?.to_vec())));
        let repaired: BlockMap = own.damaged.iter().filter_map(repair).collect();
        columns.add_all(self.role, own);
        let mut wrong = Roles::default();
        for band in first..first + STRIPE_BANDS {
            match columns.judge(0, band) {
                Some(Verdict::Unsound) => return Err(Refused::Disagreement(inode, request.stripe).into()),
                Some(Verdict::Wrong(position)) => {
                    wrong = wrong.with(rotation.role_at(request.stripe, position))
                }
                Some(Verdict::Sound) | None => {}
            }
        }
        let repaired_blocks = if wrong.is_empty() { self.commit_repairs(inode, &repaired)? } else { 0 };
        let wrong_roles = wrong.iter().map(u32::from).collect();
        Ok(Answer::now(DataReply { repaired_blocks, wrong_roles, ..DataReply::default() }))
    }

    /// Fences files, and makes this server's blocks of them unreadable, so that what is lost cannot pass for a hole.
    ///
    /// Later repairs bring back each block whose band has k others.
    pub(super) fn poison_files(&mut self, files: &[ForfeitedFile]) -> Served<Answer> {
        require(files.iter().all(|file| file.bytes <= self.code().file_bytes()), "a file is too long")?;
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
        let stripe_bytes = self.code().stripe_bytes();
        let last_stripe = bytes / stripe_bytes;
        // Parity is as long as the stripe's first segment.
        let position = self.rotation(inode).position(self.role, last_stripe);
        let index = if position < self.code().data() { position as u64 } else { 0 };
        let in_last = (bytes % stripe_bytes).saturating_sub(index * SEGMENT_BYTES).min(SEGMENT_BYTES);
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
