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

use super::guards::{REQUEST_BLOCKS, ShutOutBy, blocks_of, runs_from};
use super::outbox::Answer;
use super::refusal::{Need, Refused, Served, require};
use super::{Help, Server};
use crate::replication::{Reconstruction, Watermarks};
use crate::storage::BLOCK;

impl Server {
    pub(super) fn read(&mut self, read: &Read, help: &Help) -> Served<Answer> {
        let inode = read.inode();
        let blocks = blocks_of(read.offset, read.length.into())?;
        self.admit(inode, read.lease_generation, ShutOutBy::AnyLaterLease, help)?;
        self.require_rebuilt(inode, Rotation::of(inode).bands(self.role, Part::Data, blocks.clone()))?;
        let checked = self.store.files_mut().get(inode)?.read_checked(Part::Data, blocks);
        self.require_sound(inode, Part::Data, &checked.bad, help)?;
        debug_assert!(checked.bad.is_empty(), "nothing that fails its checksum is served");
        let bytes = Bytes::from(checked.bytes);
        let skipped = (read.offset % BLOCK) as usize;
        let wanted = skipped.min(bytes.len())..(skipped + read.length as usize).min(bytes.len());
        Ok(Answer::Now((DataReply::default(), vec![bytes.slice(wanted)])))
    }

    /// Checks this server's segment of each stripe, repairs what it can, and returns the checksums.
    pub(super) fn read_sums(&mut self, request: &ReadSums, help: &Help) -> Served<Answer> {
        let inode = request.inode();
        let count = u64::from(request.stripes);
        let is_sane =
            request.first_stripe <= FILE_BANDS / STRIPE_BANDS && count * STRIPE_BANDS <= REQUEST_BLOCKS;
        require(is_sane, "too many stripes")?;
        let stripes = request.first_stripe..request.first_stripe + count;
        let segments = || bands::by_segment(bands::of_stripes(stripes.clone()));
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, help)?;
        self.require_rebuilt(inode, segments())?;
        let mut sums = Sums::default();
        let mut damaged = Vec::new();
        for run in segments() {
            let (part, blocks) = Rotation::of(inode).blocks(self.role, &run);
            let checked = self.store.files_mut().get(inode)?.read_checked(part, blocks);
            sums.sums.extend(checked.sums);
            if !checked.bad.is_empty() {
                sums.damaged.push(run.start / STRIPE_BANDS);
                damaged.extend(self.runs_of(inode, part, &checked.bad));
            }
        }
        if !damaged.is_empty() && !help.is_last_try {
            return Err(Need::Damaged(inode, damaged).into());
        }
        sums.next_stripe = self.store.files_mut().get(inode)?.next_stripe(self.role, stripes.end)?;
        let repaired_blocks = help.repaired_blocks;
        Ok(Answer::now(DataReply { sums: Some(sums), repaired_blocks, ..DataReply::default() }))
    }

    /// Says which stripes may have data here.
    ///
    /// A server that is behind need not rebuild first: whatever it missed is on its siblings, as data or parity.
    pub(super) fn map_stripes(&mut self, request: &MapStripes, help: &Help) -> Served<Answer> {
        let inode = request.inode();
        require(request.first_stripe <= FILE_BANDS / STRIPE_BANDS, "no such stripe")?;
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, help)?;
        let stripes = request.first_stripe..request.first_stripe + STRIPES_PER_MAP;
        let has_data = self.store.files_mut().get(inode)?.map_stripes(self.role, stripes)?;
        Ok(Answer::now(DataReply { has_data, ..DataReply::default() }))
    }

    /// Gives a parity server this server's blocks, once the file's deltas so far have reached it.
    pub(super) fn read_column(&mut self, request: &Peek) -> Served<Answer> {
        let caller = Role::new(request.caller_role).ok_or(Refused::Invalid("no such role"))?;
        let inode = request.inode();
        let mut column = Reconstruction::new(&runs_from(inode, &request.runs, caller)?);
        self.add_own_column(inode, &mut column)?;
        let streams = &self.replication().streams;
        let mut marks = Watermarks::default();
        marks[caller.index()] = streams.marks_of(inode)[caller.index()];
        Ok(Answer::Durable(column.into_answer(streams.last(caller)), marks))
    }

    /// Works out a sibling's blocks from this server's parity and the other three's data.
    pub(super) fn reconstruct(&mut self, request: &Reconstruct, help: Help) -> Served<Answer> {
        let inode = request.inode();
        let role = Role::new(request.role).filter(|role| *role != self.role);
        let role = role.ok_or(Refused::Invalid("no such sibling"))?;
        let runs = runs_from(inode, &request.runs, self.role)?;
        require(self.replication().absent().is_none_or(|absent| absent == role), "another server is absent")?;
        if self.replication().streams.applied(role) < request.after_sequence {
            return Err(Refused::Later("the caller's deltas have not all arrived".to_owned()).into());
        }
        let Some(mut reconstruction) = help.sum else {
            return Err(Need::Reconstruction { inode, runs, left_out: role }.into());
        };
        self.add_own_column(inode, &mut reconstruction)?;
        if reconstruction.newest_generation > request.lease_generation {
            return Err(Refused::Fenced(inode).into());
        }
        Ok(Answer::Now(reconstruction.into_answer(0)))
    }

    /// Adds this server's blocks to a reconstruction.
    ///
    /// What is damaged or not yet rebuilt is not fetched: the caller is what it would be fetched from.
    fn add_own_column(&mut self, inode: InodeNumber, reconstruction: &mut Reconstruction) -> io::Result<()> {
        if self.store.journal().has_staged(inode) {
            self.store.commit()?;
        }
        let file = self.store.files_mut().get(inode)?;
        for index in 0..reconstruction.runs.len() {
            let run = reconstruction.bands(index);
            let (part, blocks) = Rotation::of(inode).blocks(self.role, &run);
            let checked = file.read_checked(part, blocks.clone());
            reconstruction.damaged.extend(checked.bad.iter().map(|block| run.start + block - blocks.start));
            let missing = self.rebuild.missing().within(bands::span(inode, run));
            reconstruction.damaged.extend(missing.flat_map(|span| bands::bands_in(inode, &span)));
            reconstruction.add(index, 0, &checked.bytes);
        }
        let own = file.state()?.unwrap_or_default().newest_generation;
        reconstruction.newest_generation =
            reconstruction.newest_generation.max(own).max(self.tombstones.least_generation(inode));
        Ok(())
    }
}
