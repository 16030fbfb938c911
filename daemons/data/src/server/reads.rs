//! Reading this server's blocks, and their checksums.
//!
//! A reader names the lease generation that it knows. A later one may be dropping stripes or writing
//! fresh ones, which reach the servers one by one, so its reader must look at the file again.

use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::levels::SECOND_SUMS;
use cpfs_layout::limits::STRIPES_PER_MAP;
use cpfs_layout::stripe::Part;
use cpfs_proto::{CheckedFile, DataReply, MapStripes, Read, ReadSums, Sums};

use super::guards::{REQUEST_BLOCKS, ShutOutBy, runs_of};
use super::outbox::Answer;
use super::refusal::{Need, Obstacle, Refused, Served, all, require};
use super::{Aid, Server};
use crate::objects::{BLOCK, Content};

/// The most stripes that one request for several files' checksums covers.
const MANY_STRIPES: u64 = 1024;

impl Server {
    pub(super) fn read(&mut self, read: &Read, aid: &Aid) -> Served<Answer> {
        let inode = read.inode();
        let runs = self.bands_under(inode, Part::Data, read.offset, read.length.into())?;
        self.admit(inode, read.lease_generation, ShutOutBy::AnyLaterLease, aid)?;
        self.require_rebuilt(inode, &runs)?;
        let checked = self.store.read(inode, &runs)?;
        self.store.note_damage(inode, &checked);
        self.require_sound(inode, &checked.bad, aid)?;
        debug_assert!(checked.bad.is_empty(), "nothing that fails its checksum is served");
        let bytes = checked.bytes;
        let skipped = (read.offset % BLOCK) as usize;
        let wanted = skipped.min(bytes.len())..(skipped + read.length as usize).min(bytes.len());
        Ok(Answer { reply: (DataReply::default(), vec![bytes.slice(wanted)]), ..Answer::default() })
    }

    /// Checks this server's segment of each stripe, repairs what it can, and returns the checksums.
    pub(super) fn read_sums(&mut self, request: &ReadSums, aid: &Aid) -> Served<Answer> {
        let inode = request.inode();
        let bands = bands_of(request)?;
        let runs: Vec<_> = bands::by_segment(bands.clone()).collect();
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, aid)?;
        self.require_rebuilt(inode, &runs)?;
        let first = self.store.next_data(inode, bands.start);
        let next = self.store.next_data(inode, bands.end);
        let checked = self.store.read(inode, &runs)?;
        self.store.note_damage(inode, &checked);
        if !checked.bad.is_empty() && !aid.is_last_try {
            return Err(Need::Damaged(inode, runs_of(&checked.bad)).into());
        }
        let mut damaged: Vec<_> = checked.bad.iter().map(|band| band / STRIPE_BANDS).collect();
        damaged.dedup();
        let poisoned =
            first?.filter(|first| first.content == Content::Poisoned && first.bands.start == bands.start);
        let sums = Sums {
            sums: self.equation_sums(inode, bands.clone(), &checked.bytes, &checked.sums),
            damaged,
            next_stripe: next?.map(|extent| extent.bands.start / STRIPE_BANDS),
            poisoned_until: poisoned.map_or(0, |extent| extent.bands.end / STRIPE_BANDS),
        };
        Ok(Answer::now(DataReply {
            sums: Some(sums),
            repaired_blocks: aid.repaired_blocks,
            ..DataReply::default()
        }))
    }

    /// Checks several small files, and returns the checksums of those with which nothing at all is amiss.
    pub(super) fn check_many(&mut self, files: &[ReadSums]) -> Served<Answer> {
        let stripes: u64 = files.iter().map(|file| u64::from(file.stripes.max(1))).sum();
        require(stripes <= MANY_STRIPES, "too many stripes")?;
        let checked = all(files.iter().map(|file| match self.check_small(file) {
            Err(Obstacle::Blocked) => Err(Obstacle::Blocked),
            checked => Ok(checked.unwrap_or_default()),
        }))?;
        Ok(Answer::now(DataReply { checked, ..DataReply::default() }))
    }

    /// Says which stripes may have data here.
    ///
    /// A server that is behind need not rebuild first: whatever it missed is on its siblings, as data or parity.
    pub(super) fn map_stripes(&mut self, request: &MapStripes, aid: &Aid) -> Served<Answer> {
        let inode = request.inode();
        let first = request.first_stripe;
        require(first <= FILE_BANDS / STRIPE_BANDS, "no such stripe")?;
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, aid)?;
        let mut has_data = vec![false; STRIPES_PER_MAP as usize];
        let extents = self.store.extents(inode, &bands::of_stripes(first..first + STRIPES_PER_MAP))?;
        for extent in extents.iter().filter(|extent| extent.may_have_data()) {
            let start = extent.bands.start / STRIPE_BANDS - first;
            let end = extent.bands.end.div_ceil(STRIPE_BANDS) - first;
            has_data[start as usize..end as usize].fill(true);
        }
        Ok(Answer::now(DataReply { has_data, ..DataReply::default() }))
    }

    fn check_small(&mut self, request: &ReadSums) -> Served<CheckedFile> {
        let inode = request.inode();
        let runs = [bands_of(request)?];
        let checked = self.store.read(inode, &runs);
        self.admit(inode, request.lease_generation, ShutOutBy::AnyLaterLease, &Aid::default())?;
        self.require_rebuilt(inode, &runs)?;
        let checked = checked?;
        let mut sums = self.equation_sums(inode, runs[0].clone(), &checked.bytes, &checked.sums);
        while sums.pop_if(|sum| *sum == 0).is_some() {}
        Ok(CheckedFile { is_sound: checked.bad.is_empty(), sums })
    }

    /// For each of this server's blocks of some bands, the checksum of its part in each parity's equation.
    ///
    /// At the first level there is one parity, and the blocks' `own_sums` serve.
    fn equation_sums(
        &self,
        inode: InodeNumber,
        bands: Range<u64>,
        bytes: &[u8],
        own_sums: &[u32],
    ) -> Vec<u32> {
        let code = self.code();
        if !SECOND_SUMS.is_in(self.level) {
            return own_sums.to_vec();
        }
        let mut blocks = bytes.chunks(BLOCK_BYTES);
        let mut sums = Vec::with_capacity(own_sums.len() * code.parity());
        for band in bands {
            let position = self.rotation(inode).position(self.role, bands::stripe_of(band));
            let block = blocks.next().unwrap_or_default();
            sums.extend((0..code.parity()).map(|parity| code.equation_sum(parity, position, block)));
        }
        sums
    }
}

fn bands_of(request: &ReadSums) -> Result<Range<u64>, Refused> {
    let count = u64::from(request.stripes);
    let is_sane = request.first_stripe <= FILE_BANDS / STRIPE_BANDS && count * STRIPE_BANDS <= REQUEST_BLOCKS;
    require(is_sane, "too many stripes")?;
    Ok(bands::of_stripes(request.first_stripe..request.first_stripe + count))
}
