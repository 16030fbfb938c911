//! XORs of the siblings' blocks, made to match this server's parity while writes go on.
//!
//! 1. The parity server starts to watch the deltas that it applies to some bands.
//! 2. It peeks at its siblings. Each reads its blocks, and answers once all its deltas to them so far
//!    have been applied, saying which was the last.
//! 3. The parity server adds in the later deltas that it has seen. The sum is then of exactly the
//!    data that its parity stands for, with no lock held and no write kept waiting.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::Role;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero, xor_into};
use cpfs_layout::spans::SpanSet;
use cpfs_proto::{Blocks, DataReply};

/// A watch that has lasted this many deltas is given up, and the work begun again.
const WATCHED_DELTAS: usize = 4096;

/// What one delta did to one block.
#[derive(Clone)]
pub struct Change {
    pub source: Role,
    pub sequence: u64,
    pub band: u64,
    pub within: usize,
    /// `None` if it made the parity unknown.
    pub bytes: Option<Bytes>,
}

/// What has happened here to some keys since the siblings were asked about them.
#[derive(Default)]
pub struct Watch {
    pub keys: SpanSet,
    /// Given new content by anything but a delta.
    pub overwritten: SpanSet,
    pub touched_by_deltas: SpanSet,
    /// `None` if they are not wanted, or were too many.
    pub changes: Option<Vec<Change>>,
}

impl Watch {
    pub fn log(&mut self, change: Change) {
        self.changes.take_if(|changes| changes.len() >= WATCHED_DELTAS);
        self.changes.iter_mut().for_each(|changes| changes.push(change.clone()));
    }
}

pub struct Sum {
    /// Each run of bands with its bytes, in whole blocks. Blocks of zeros at the end may be left off.
    pub runs: Vec<(Range<u64>, Vec<u8>)>,
    /// Bands whose bytes mean nothing.
    pub damaged: BTreeSet<u64>,
    pub newest_generation: u64,
}

impl Sum {
    pub fn new(runs: &[Range<u64>]) -> Self {
        let runs = runs.iter().map(|run| (run.clone(), Vec::new())).collect();
        Self { runs, damaged: BTreeSet::new(), newest_generation: 0 }
    }

    /// Adds an answer about the same runs. `None` if it is malformed.
    pub fn add_answer(&mut self, blocks: &Blocks, mut payload: &[u8]) -> Option<()> {
        (blocks.lengths.len() == self.runs.len()).then_some(())?;
        for (index, length) in blocks.lengths.iter().enumerate() {
            let bytes = payload.split_off(..*length as usize)?;
            (bytes.len() <= self.runs[index].0.clone().count() * BLOCK_BYTES).then_some(())?;
            self.add(index, 0, bytes);
        }
        self.damaged.extend(&blocks.damaged);
        self.newest_generation = self.newest_generation.max(blocks.newest_generation);
        Some(())
    }

    pub fn add_change(&mut self, change: &Change) {
        for index in 0..self.runs.len() {
            let run = self.runs[index].0.clone();
            match &change.bytes {
                _ if !run.contains(&change.band) => {}
                Some(bytes) => {
                    self.add(index, (change.band - run.start) as usize * BLOCK_BYTES + change.within, bytes)
                }
                None => drop(self.damaged.insert(change.band)),
            }
        }
    }

    pub fn add(&mut self, run: usize, offset: usize, bytes: &[u8]) {
        let own = &mut self.runs[run].1;
        let length = own.len().max((offset + bytes.len()).next_multiple_of(BLOCK_BYTES));
        let is_first = own.is_empty() && offset == 0;
        if is_first {
            own.extend_from_slice(bytes);
        }
        own.resize(length, 0);
        if !is_first {
            xor_into(&mut own[offset..], bytes);
        }
    }

    /// A whole block of a run, unless it is damaged.
    pub fn block(&self, run: usize, band: u64) -> Option<&[u8]> {
        let (bands, bytes) = &self.runs[run];
        let block = bytes.chunks(BLOCK_BYTES).nth((band - bands.start) as usize);
        (!self.damaged.contains(&band)).then(|| block.unwrap_or(&[0; BLOCK_BYTES]))
    }

    pub fn into_answer(self, sequence: u64) -> (DataReply, Vec<Bytes>) {
        let trimmed = |(_, mut bytes): (_, Vec<u8>)| {
            let kept =
                bytes.chunks(BLOCK_BYTES).rposition(|block| !is_zero(block)).map_or(0, |last| last + 1);
            bytes.truncate(kept * BLOCK_BYTES);
            Bytes::from(bytes)
        };
        let payload: Vec<_> = self.runs.into_iter().map(trimmed).collect();
        let lengths = payload.iter().map(|bytes| bytes.len() as u32).collect();
        let damaged = self.damaged.into_iter().collect();
        let newest_generation = self.newest_generation;
        let blocks = Some(Blocks { lengths, damaged, sequence, newest_generation });
        (DataReply { blocks, ..DataReply::default() }, payload)
    }
}
