//! Putting right what is damaged, and giving up what is lost.

use std::collections::BTreeSet;
use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::{DATA_SEGMENTS, Part, Rotation, SEGMENT_BYTES, STRIPE_BYTES};
use cpfs_proto::{BandRun, CheckParity, DataReply, FileState, ForfeitedFile};

use super::guards::runs_from;
use super::{Answer, Help, Server};
use crate::file::BLOCK;
use crate::journal::Blocks;
use crate::refusal::{Need, Refused, Served, require};
use crate::sum::{Sum, Watch};
use crate::{metrics, store};

impl Server {
    /// Replaces damaged blocks with what the siblings make of them. Returns how many it could.
    pub fn repair(&mut self, inode: InodeNumber, sum: &Sum, watch: &Watch) -> io::Result<u32> {
        let mut blocks = Blocks::new();
        for (index, (run, _)) in sum.runs.iter().enumerate() {
            let (part, own) = Rotation::of(inode).blocks(self.role, run);
            let mut stored = Blocks::new();
            self.journal.load(&mut self.store, inode, part, own.clone(), &mut stored)?;
            // One that is sound by now has been given new content, perhaps before the watch began.
            for (band, block) in run.clone().zip(own).filter(|(_, block)| stored[&(part, *block)].is_none()) {
                let span = bands::span(inode, band..band + 1);
                if let Some(bytes) =
                    sum.block(index, band).filter(|_| !watch.overwritten.overlaps(span.clone()))
                {
                    blocks.insert((part, block), Some(bytes.to_vec()));
                }
            }
        }
        self.commit_repairs(inode, blocks)
    }

    /// Replaces a damaged header with what the siblings have in theirs.
    pub fn repair_header(&mut self, inode: InodeNumber, state: &FileState) -> io::Result<()> {
        if self.store.file(inode)?.state()?.is_none() {
            tracing::warn!(%inode, "repaired a damaged header");
            self.store.change(inode, |file| file.set_state(state))?;
            store::sync(&self.disk, &[inode].into())?;
        }
        Ok(())
    }

    /// If every block matches its checksum and yet they disagree, it is the data that readers have seen.
    pub(super) fn check_parity(&mut self, request: &CheckParity, help: Help) -> Served<Answer> {
        let inode = InodeNumber(request.inode);
        let first = request.stripe.saturating_mul(STRIPE_BANDS);
        let runs = runs_from(inode, &[BandRun { first, count: STRIPE_BANDS as u32 }], self.role)?;
        require(self.absent().is_none(), "a server is absent")?;
        self.admit(inode, request.lease_generation, true, &help)?;
        self.require_rebuilt(inode, runs.iter().cloned())?;
        let Some(sum) = help.sum else { return Err(Need::Sum(inode, runs, self.role).into()) };
        if sum.newest_generation > request.lease_generation {
            return Err(Refused::Fenced(inode).into());
        }
        let own = Rotation::of(inode).blocks(self.role, &runs[0]).1;
        let mut stored = Blocks::new();
        self.journal.load(&mut self.store, inode, Part::Parity, own, &mut stored)?;
        let wrong = stored.into_iter().zip(first..).filter_map(|((place, stored), band)| {
            sum.block(0, band)
                .filter(|right| stored.as_deref() != Some(right))
                .map(|right| (place, Some(right.to_vec())))
        });
        let repaired_blocks = self.commit_repairs(inode, wrong.collect())?;
        Ok(Answer::Now((DataReply { repaired_blocks, ..DataReply::default() }, Vec::new())))
    }

    fn commit_repairs(&mut self, inode: InodeNumber, blocks: Blocks) -> io::Result<u32> {
        let count = blocks.len() as u32;
        let generation = self.store.file(inode)?.state()?.unwrap_or_default().newest_generation;
        if count == 0 || generation < self.tombstones.least_generation(inode) {
            return Ok(0);
        }
        tracing::warn!(%inode, blocks = count, "repaired from the rest of the stripe");
        metrics::BLOCKS.with_label_values(&["repaired"]).inc_by(count.into());
        self.repaired.insert(inode);
        self.journal.stage(inode, blocks, FileState::default());
        self.commit().map(|()| count)
    }

    /// Later repairs bring back each block whose band has lost no other.
    pub(super) fn forfeit(&mut self, files: &[ForfeitedFile]) -> Served<Answer> {
        require(files.iter().all(|file| file.bytes <= FILE_BYTES), "a file is too long")?;
        self.empty_journal()?;
        let role = self.role;
        let mut changed = BTreeSet::new();
        for forfeited in files {
            let inode = InodeNumber(forfeited.inode);
            let generation = forfeited.lease_generation;
            if forfeited.unless_current && !self.ledger.owed.overlaps(bands::whole(inode)) {
                continue;
            }
            let rotation = Rotation::of(inode);
            let stripe = forfeited.bytes / STRIPE_BYTES;
            // Parity is as long as the stripe's first segment.
            let index = (0..DATA_SEGMENTS).find(|index| rotation.data(stripe, *index).0 == role).unwrap_or(0);
            let in_last =
                (forfeited.bytes % STRIPE_BYTES).saturating_sub(index * SEGMENT_BYTES).min(SEGMENT_BYTES);
            self.store.change(inode, |file| {
                file.clear_bands(role, 0..FILE_BANDS)?;
                for part in Part::BOTH {
                    let tail = if rotation.segment(role, stripe).0 == part { in_last } else { 0 };
                    file.lose(part, 0..(rotation.offset_of(role, part, stripe) + tail).div_ceil(BLOCK))?;
                }
                let fence = FileState {
                    fenced_below: generation,
                    newest_generation: generation,
                    ..FileState::default()
                };
                file.set_state(&file.state()?.unwrap_or_default().merged(fence))
            })?;
            self.tombstones.remove(inode);
            self.note_missed(bands::whole(inode));
            self.note_overwritten(inode, bands::whole(inode));
            changed.insert(inode);
        }
        self.journal.hurry();
        Ok(Answer::Synced(DataReply::default(), changed))
    }
}
