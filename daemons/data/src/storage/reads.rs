//! Reading objects through the overlay. Every block is checked against its checksum.
//!
//! A read that is blocked has asked for all that it could see it needs. So a caller with several reads to make gets
//! them in flight together by making them all before it gives up.

use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::{BLOCK_BYTES, block_sum};
use cpfs_proto::FileState;

use super::loads::{Answer, Blocked, Load, LoadEnd, Loaded, Query};
use super::store::Store;
use crate::base::{Stretch, places_of};
use crate::files::LocalFile;
use crate::objects::{BLOCK, BlockMap, Content, Extent, ExtentMap};

/// Runs that lie within this many bands have their extents looked up together.
const NEARBY_BANDS: u64 = 4096;
/// What stands for the checksum of a poisoned block.
const POISON_SUM: u32 = u32::MAX;

/// The blocks of some runs of bands, one after another.
#[derive(Default)]
pub struct CheckedBlocks {
    /// The blocks as they were found. Zeros at the end may be left off.
    pub bytes: Bytes,
    /// The checksum that each should have.
    pub sums: Vec<u32>,
    /// The bands of those that are poisoned, do not match their checksums, or cannot be read.
    pub bad: Vec<u64>,
    /// The files that have bad blocks. A poisoned block is in none.
    pub damaged_files: Vec<LocalFile>,
}

/// Blocks that follow each other both in a file and in what is being read.
struct Piece {
    file: LocalFile,
    bytes: Range<u64>,
    /// The latest direct write that put any of them there.
    write: u64,
    /// Where the first is among the blocks that are being read.
    position: usize,
}

impl Piece {
    fn blocks(&self) -> usize {
        ((self.bytes.end - self.bytes.start) / BLOCK) as usize
    }
}

/// A read, before any file has been touched.
#[derive(Default)]
struct ReadPlan {
    /// The band and the checksum of each block.
    bands: Vec<u64>,
    sums: Vec<u32>,
    poisoned: Vec<u64>,
    pieces: Vec<Piece>,
    /// Blocks that are in memory, each run with its position.
    found: Vec<(usize, Bytes)>,
}

impl ReadPlan {
    fn skip_to(&mut self, bands: Range<u64>) {
        self.bands.extend(bands);
        self.sums.resize(self.bands.len(), 0);
    }

    fn add(&mut self, extent: Extent, places: Vec<(LocalFile, Range<u64>)>) {
        let mut position = self.bands.len();
        let mut write = 0;
        match &extent.content {
            Content::Hole | Content::Zeros => {}
            Content::Poisoned => {
                self.poisoned.extend(extent.bands.clone());
                self.sums.extend(extent.bands.clone().map(|_| POISON_SUM));
            }
            Content::InMemory(blocks) => {
                self.sums.extend(blocks.chunks(BLOCK_BYTES).map(block_sum));
                self.found.push((position, blocks.clone()));
            }
            Content::InFile { sums, write: number } => {
                self.sums.extend(sums.iter());
                write = *number;
            }
            Content::Packed { sums, .. } => self.sums.extend(sums.iter()),
        }
        self.skip_to(extent.bands);
        for (file, bytes) in places {
            let piece = Piece { file, bytes, write, position };
            position += piece.blocks();
            match self.pieces.last_mut() {
                Some(last)
                    if last.file == file
                        && last.bytes.end == piece.bytes.start
                        && last.position + last.blocks() == piece.position =>
                {
                    last.bytes.end = piece.bytes.end;
                    last.write = last.write.max(write);
                }
                _ => self.pieces.push(piece),
            }
        }
    }

    fn check(mut self, stretches: Vec<Stretch>) -> CheckedBlocks {
        let mut bad = self.poisoned;
        let mut damaged_files = Vec::new();
        for (piece, stretch) in self.pieces.iter().zip(stretches) {
            let offsets = piece.bytes.clone().step_by(BLOCK_BYTES);
            for ((position, offset), block) in
                (piece.position..).zip(offsets).zip(stretch.bytes.chunks(BLOCK_BYTES))
            {
                if block_sum(block) != self.sums[position] || stretch.absent.contains(&offset) {
                    bad.push(self.bands[position]);
                    damaged_files.push(piece.file);
                }
            }
            self.found.push((piece.position, stretch.bytes));
        }
        bad.sort_unstable();
        damaged_files.dedup();
        CheckedBlocks { bytes: assemble(self.found), sums: self.sums, bad, damaged_files }
    }
}

/// Puts runs of blocks at their positions, with zeros between them.
fn assemble(mut runs: Vec<(usize, Bytes)>) -> Bytes {
    if let [(0, only)] = &runs[..] {
        return only.clone();
    }
    runs.sort_by_key(|(position, _)| *position);
    let length = runs.last().map_or(0, |(position, last)| position * BLOCK_BYTES + last.len());
    let mut bytes = Vec::with_capacity(length);
    for (position, run) in runs {
        bytes.resize(position * BLOCK_BYTES, 0);
        bytes.extend_from_slice(&run);
    }
    bytes.into()
}

impl Store {
    /// Lends the store a task's answers, for the reads that the task is about to make.
    pub fn lend(&mut self, loaded: &mut Loaded) {
        self.loader.lend(loaded);
    }

    /// Gives the answers back, and returns the loads that the task's reads have left.
    pub fn give_back(&mut self, loaded: &mut Loaded) -> Vec<Load> {
        self.loader.give_back(loaded)
    }

    pub fn finish_load(&self, loaded: &mut Loaded, end: LoadEnd) -> std::io::Result<()> {
        self.loader.finish(loaded, end)
    }

    /// An object's header, or `None` if that is damaged. One that does not exist has the state of a new file.
    pub fn state(&mut self, object: InodeNumber) -> Result<Option<FileState>, Blocked> {
        let mut state = Some(FileState::default());
        if !self.is_removed(object) {
            let Answer::State(stored) = self.ask(Query::State(object))? else { return Err(Blocked) };
            state = stored;
        }
        Ok(self.state_over(object, state))
    }

    /// The extents in some bands. Holes may be among them.
    pub fn extents(&mut self, object: InodeNumber, bands: &Range<u64>) -> Result<ExtentMap, Blocked> {
        let mut extents = ExtentMap::default();
        if !self.is_removed(object) {
            extents.extend(self.base_extents(object, bands)?);
        }
        Ok(self.extents_over(object, bands, extents))
    }

    pub fn read(&mut self, object: InodeNumber, runs: &[Range<u64>]) -> Result<CheckedBlocks, Blocked> {
        if runs.iter().any(|run| self.jobs.is_writing(object, run)) {
            return Err(Blocked);
        }
        let extents = self.extents_of_runs(object, runs)?;
        let mut plan = ReadPlan::default();
        for run in runs {
            let mut next = run.start;
            for extent in extents.within(run) {
                plan.skip_to(next..extent.bands.start);
                next = extent.bands.end;
                let places = places_of(object, self.base.membership, &extent);
                plan.add(extent, places);
            }
            plan.skip_to(next..run.end);
        }
        let mut stretches = Vec::new();
        for Piece { file, bytes, write, .. } in &plan.pieces {
            let query = Query::Stretch { file: *file, bytes: (bytes.start, bytes.end), write: *write };
            if let Ok(Answer::Stretch(stretch)) = self.ask(query) {
                stretches.push(stretch);
            }
        }
        if stretches.len() < plan.pieces.len() { Err(Blocked) } else { Ok(plan.check(stretches)) }
    }

    /// Reads blocks that are about to be changed. Damage among them is noted.
    pub fn load(&mut self, object: InodeNumber, runs: &[Range<u64>]) -> Result<BlockMap, Blocked> {
        let checked = self.read(object, runs)?;
        self.note_damage(object, &checked);
        let mut stored_blocks = checked.bytes.chunks(BLOCK_BYTES);
        let mut blocks = BlockMap::new();
        for band in runs.iter().cloned().flatten() {
            let block = stored_blocks.next().unwrap_or(&[0; BLOCK_BYTES]);
            let is_sound = checked.bad.binary_search(&band).is_err();
            blocks.insert(band, if is_sound { Some(block.to_vec()) } else { None });
        }
        Ok(blocks)
    }

    pub(super) fn ask(&mut self, query: Query) -> Result<Answer, Blocked> {
        self.loader.ask(&self.base, query)
    }

    pub(super) fn base_extents(
        &mut self,
        object: InodeNumber,
        bands: &Range<u64>,
    ) -> Result<Vec<Extent>, Blocked> {
        match self.ask(Query::Extents(object, (bands.start, bands.end)))? {
            Answer::Extents(extents) => Ok(extents),
            _ => Err(Blocked),
        }
    }

    /// Whether the overlay hides all that the base has of an object.
    pub(super) fn is_removed(&self, object: InodeNumber) -> bool {
        self.changes_to(object).any(|change| change.is_removed)
    }

    /// A header as the overlay leaves it.
    pub(super) fn state_over(&self, object: InodeNumber, mut state: Option<FileState>) -> Option<FileState> {
        for change in self.changes_to(object) {
            if change.is_removed {
                state = Some(FileState::default());
            }
            if let Some(header) = change.header {
                state = header.applied_to(state);
            }
        }
        state
    }

    /// The extents in some bands as the overlay leaves them.
    pub(super) fn extents_over(
        &self,
        object: InodeNumber,
        bands: &Range<u64>,
        mut extents: ExtentMap,
    ) -> ExtentMap {
        for change in self.changes_to(object) {
            if change.is_removed {
                extents = ExtentMap::default();
            }
            extents.extend(change.extents.within(bands));
        }
        extents
    }

    fn extents_of_runs(&mut self, object: InodeNumber, runs: &[Range<u64>]) -> Result<ExtentMap, Blocked> {
        let start = runs.iter().map(|run| run.start).min().unwrap_or(0);
        let end = runs.iter().map(|run| run.end).max().unwrap_or(0);
        if end - start <= NEARBY_BANDS {
            return self.extents(object, &(start..end));
        }
        let found: Vec<_> = runs.iter().map(|run| self.extents(object, run)).collect();
        let mut extents = ExtentMap::default();
        for of_run in found {
            extents.extend(of_run?.iter().cloned());
        }
        Ok(extents)
    }
}
