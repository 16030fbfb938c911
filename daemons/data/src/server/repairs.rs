//! Putting right what is damaged, and giving up what is lost.

use std::collections::BTreeSet;
use std::io;

use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::{DATA_SEGMENTS, Part, Rotation, SEGMENT_BYTES, STRIPE_BYTES};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{BandRun, CheckParity, DataReply, FileState, ForfeitedFile};

use super::guards::{ShutOutBy, runs_from};
use super::outbox::Answer;
use super::refusal::{Need, Refused, Served, require};
use super::{Help, Server};
use crate::metrics;
use crate::replication::{Reconstruction, Watch};
use crate::storage::file::StoredFile;
use crate::storage::{BLOCK, BlockMap};

impl Server {
    /// Replaces damaged blocks with what the siblings make of them. Returns how many it could.
    pub fn repair(&mut self, inode: InodeNumber, fetched: &Reconstruction, watch: &Watch) -> io::Result<u32> {
        let mut blocks = BlockMap::new();
        for (index, (run, _)) in fetched.runs.iter().enumerate() {
            let (part, own) = Rotation::of(inode).blocks(self.role, run);
            let mut stored = BlockMap::new();
            self.store.load(inode, part, own.clone(), &mut stored)?;
            for (band, block) in run.clone().zip(own) {
                // A block that is sound by now has been given new content, perhaps before the watch began.
                if stored[&(part, block)].is_none()
                    && let Some(bytes) = fetched.block(index, band)
                    && !watch.overwritten.overlaps(bands::span(inode, band..band + 1))
                {
                    blocks.insert((part, block), Some(bytes.to_vec()));
                }
            }
        }
        self.commit_repairs(inode, blocks)
    }

    /// Replaces a damaged header with what the siblings have in theirs.
    pub fn repair_header(&mut self, inode: InodeNumber, state: &FileState) -> io::Result<()> {
        if self.store.files_mut().get(inode)?.state()?.is_none() {
            tracing::warn!(%inode, "repaired a damaged header");
            self.store.files_mut().change(inode, |file| file.set_state(state))?;
            self.store.sync(inode)?;
        }
        Ok(())
    }

    /// Makes a stripe's parity agree with its data.
    ///
    /// If every block matches its checksum and yet they disagree, it is the data that readers have seen.
    pub(super) fn check_parity(&mut self, request: &CheckParity, help: Help) -> Served<Answer> {
        let inode = request.inode();
        let first = request.stripe.saturating_mul(STRIPE_BANDS);
        let runs = runs_from(inode, &[BandRun { first, count: STRIPE_BANDS as u32 }], self.role)?;
        require(self.replication().absent().is_none(), "a server is absent")?;
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, &help)?;
        self.require_rebuilt(inode, runs.iter().cloned())?;
        let Some(right_parity) = help.sum else {
            return Err(Need::Reconstruction { inode, runs, left_out: self.role }.into());
        };
        if right_parity.newest_generation > request.lease_generation {
            return Err(Refused::Fenced(inode).into());
        }
        let (_, own) = Rotation::of(inode).blocks(self.role, &runs[0]);
        let mut stored = BlockMap::new();
        self.store.load(inode, Part::Parity, own, &mut stored)?;
        let mut corrected = BlockMap::new();
        for ((place, stored), band) in stored.into_iter().zip(first..) {
            if let Some(right) = right_parity.block(0, band)
                && stored.as_deref() != Some(right)
            {
                corrected.insert(place, Some(right.to_vec()));
            }
        }
        let repaired_blocks = self.commit_repairs(inode, corrected)?;
        Ok(Answer::now(DataReply { repaired_blocks, ..DataReply::default() }))
    }

    /// Fences files, and makes this server's blocks of them unreadable, so that what is lost cannot pass for a hole.
    ///
    /// Later repairs bring back each block whose band has lost no other.
    pub(super) fn poison_files(&mut self, files: &[ForfeitedFile]) -> Served<Answer> {
        require(files.iter().all(|file| file.bytes <= FILE_BYTES), "a file is too long")?;
        self.empty_journal()?;
        let mut changed = BTreeSet::new();
        for lost in files {
            let inode = lost.inode();
            let generation = lost.lease_generation;
            if lost.unless_current && !self.replication().to_rebuild().overlaps(bands::whole(inode)) {
                continue;
            }
            tracing::debug!(%inode, generation, lost.bytes, "fencing a file, and poisoning its blocks");
            let fence =
                FileState { fenced_below: generation, newest_generation: generation, ..FileState::default() };
            self.store.files_mut().change(inode, |file| {
                poison_share(file, self.role, lost.bytes)?;
                file.merge_state(fence)
            })?;
            self.tombstones.remove(inode);
            self.mark_dirty(bands::whole(inode));
            self.note_overwritten(inode, bands::whole(inode));
            changed.insert(inode);
        }
        self.store.journal_mut().hurry();
        Ok(Answer::Synced(DataReply::default(), changed))
    }

    /// Commits repaired blocks, unless their file has been removed. Returns how many it committed.
    fn commit_repairs(&mut self, inode: InodeNumber, blocks: BlockMap) -> io::Result<u32> {
        let count = blocks.len() as u32;
        let generation = self.store.files_mut().get(inode)?.state()?.unwrap_or_default().newest_generation;
        if count == 0 || generation < self.tombstones.least_generation(inode) {
            return Ok(0);
        }
        tracing::warn!(%inode, blocks = count, "repaired from the rest of the stripe");
        metrics::BLOCKS.with_label_values(&["repaired"]).inc_by(count.into());
        self.store.commit_repairs(inode, blocks)?;
        Ok(count)
    }
}

/// Empties a file, and poisons the blocks that `role` has of the first `bytes` of it on this group.
fn poison_share(file: &mut StoredFile, role: Role, bytes: u64) -> io::Result<()> {
    let rotation = Rotation::of(file.inode());
    let last_stripe = bytes / STRIPE_BYTES;
    // Parity is as long as the stripe's first segment.
    let index = (0..DATA_SEGMENTS).find(|index| rotation.data(last_stripe, *index).0 == role).unwrap_or(0);
    let in_last = (bytes % STRIPE_BYTES).saturating_sub(index * SEGMENT_BYTES).min(SEGMENT_BYTES);
    file.clear_bands(role, 0..FILE_BANDS)?;
    for part in Part::BOTH {
        let tail = if rotation.segment(role, last_stripe).0 == part { in_last } else { 0 };
        file.poison(part, 0..(rotation.offset_of(role, part, last_stripe) + tail).div_ceil(BLOCK))?;
    }
    Ok(())
}
