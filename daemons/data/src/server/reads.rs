//! Reading this server's blocks, and an absent or damaged sibling's.
//!
//! A reader names the lease generation that it knows. A later one may be dropping stripes or writing
//! fresh ones, which reach the servers one by one, so its reader must look at the file again.

use std::io;

use bytes::Bytes;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::limits::STRIPES_PER_MAP;
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{DataReply, MapStripes, Peek, Read, ReadSums, Reconstruct, Sums};

use super::guards::{REQUEST_BLOCKS, blocks_of, runs_from};
use super::{Answer, Help, Server};
use crate::file::BLOCK;
use crate::parity::Marks;
use crate::refusal::{Need, Refused, Served, require};
use crate::sum::Sum;

impl Server {
    pub(super) fn read(&mut self, read: &Read, help: &Help) -> Served<Answer> {
        let inode = InodeNumber(read.inode);
        let blocks = blocks_of(read.offset, read.length.into())?;
        self.admit(inode, read.lease_generation, true, help)?;
        self.require_rebuilt(inode, Rotation::of(inode).bands(self.role, Part::Data, blocks.clone()))?;
        let found = self.store.file(inode)?.examine(Part::Data, blocks);
        self.require_sound(inode, Part::Data, &found.bad, help)?;
        let bytes = Bytes::from(found.bytes);
        let skipped = (read.offset % BLOCK) as usize;
        let wanted = skipped.min(bytes.len())..(skipped + read.length as usize).min(bytes.len());
        Ok(Answer::Now((DataReply::default(), vec![bytes.slice(wanted)])))
    }

    /// Checks this server's segment of each stripe, repairs what it can, and returns the checksums.
    pub(super) fn read_sums(&mut self, request: &ReadSums, help: &Help) -> Served<Answer> {
        let inode = InodeNumber(request.inode);
        let count = u64::from(request.stripes);
        let is_sane =
            request.first_stripe <= FILE_BANDS / STRIPE_BANDS && count * STRIPE_BANDS <= REQUEST_BLOCKS;
        require(is_sane, "too many stripes")?;
        let stripes = request.first_stripe..request.first_stripe + count;
        let segments = || bands::by_segment(bands::of_stripes(stripes.clone()));
        self.admit(inode, request.lease_generation, true, help)?;
        self.require_rebuilt(inode, segments())?;
        let mut sums = Sums::default();
        let mut damaged = Vec::new();
        for run in segments() {
            let (part, blocks) = Rotation::of(inode).blocks(self.role, &run);
            let found = self.store.file(inode)?.examine(part, blocks);
            sums.sums.extend(found.sums);
            sums.damaged.extend(found.bad.first().map(|_| run.start / STRIPE_BANDS));
            damaged.extend(self.runs_of(inode, part, &found.bad));
        }
        if !damaged.is_empty() && !help.is_last_try {
            return Err(Need::Damaged(inode, damaged).into());
        }
        sums.next_stripe = self.store.file(inode)?.next_stripe(self.role, stripes.end)?;
        let reply =
            DataReply { sums: Some(sums), repaired_blocks: help.repaired_blocks, ..DataReply::default() };
        Ok(Answer::Now((reply, Vec::new())))
    }

    /// A server that is behind need not rebuild first: whatever it missed is on its siblings, as data or parity.
    pub(super) fn map_stripes(&mut self, request: &MapStripes, help: &Help) -> Served<Answer> {
        let inode = InodeNumber(request.inode);
        require(request.first_stripe <= FILE_BANDS / STRIPE_BANDS, "no such stripe")?;
        self.admit(inode, request.lease_generation, true, help)?;
        let stripes = request.first_stripe..request.first_stripe + STRIPES_PER_MAP;
        let has_data = self.store.file(inode)?.map_stripes(self.role, stripes)?;
        Ok(Answer::Now((DataReply { has_data, ..DataReply::default() }, Vec::new())))
    }

    pub(super) fn peek(&mut self, peek: &Peek) -> Served<Answer> {
        let caller = Role::new(peek.caller_role).ok_or(Refused::Invalid("no such role"))?;
        let inode = InodeNumber(peek.inode);
        let mut marks = Marks::default();
        let mut sum = Sum::new(&runs_from(inode, &peek.runs, caller)?);
        self.add_own_blocks(inode, &mut sum)?;
        marks[caller.index()] = self.ledger.streams.marks_of(inode)[caller.index()];
        Ok(Answer::Durable(sum.into_answer(self.ledger.streams.last(caller)), marks))
    }

    pub(super) fn reconstruct(&mut self, request: &Reconstruct, help: Help) -> Served<Answer> {
        let role = Role::new(request.role).filter(|role| *role != self.role);
        let inode = InodeNumber(request.inode);
        let role = role.ok_or(Refused::Invalid("no such sibling"))?;
        let runs = runs_from(inode, &request.runs, self.role)?;
        require(self.absent().is_none_or(|absent| absent == role), "another server is absent")?;
        if self.ledger.streams.applied(role) < request.after_sequence {
            return Err(Refused::Later("the caller's deltas have not all arrived".to_owned()).into());
        }
        let Some(mut sum) = help.sum else { return Err(Need::Sum(inode, runs, role).into()) };
        self.add_own_blocks(inode, &mut sum)?;
        if sum.newest_generation > request.lease_generation {
            return Err(Refused::Fenced(inode).into());
        }
        Ok(Answer::Now(sum.into_answer(0)))
    }

    /// What is damaged or not yet rebuilt is not fetched: the caller is what it would be fetched from.
    fn add_own_blocks(&mut self, inode: InodeNumber, sum: &mut Sum) -> io::Result<()> {
        if self.journal.has_staged(inode) {
            self.commit()?;
        }
        let file = self.store.file(inode)?;
        for index in 0..sum.runs.len() {
            let run = sum.runs[index].0.clone();
            let (part, blocks) = Rotation::of(inode).blocks(self.role, &run);
            let found = file.examine(part, blocks.clone());
            sum.damaged.extend(found.bad.iter().map(|block| run.start + block - blocks.start));
            let missing = self.rebuild.missing.within(bands::span(inode, run));
            sum.damaged.extend(missing.flat_map(|span| bands::bands_in(inode, &span)));
            sum.add(index, 0, &found.bytes);
        }
        let own = file.state()?.unwrap_or_default().newest_generation;
        sum.newest_generation = sum.newest_generation.max(own).max(self.tombstones.least_generation(inode));
        Ok(())
    }
}
