//! One server's blocks of some bands, as they are read, sent, or decoded. `columns` gives the steps of decoding.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::parity::xor_into;
use cpfs_layout::spans::SpanSet;
use cpfs_layout::{InodeNumber, bands};
use cpfs_proto::Blocks;

/// A list of bands, in pieces that each lie within one stripe.
pub type Runs = Vec<Range<u64>>;

/// Some bands of one file.
#[derive(Clone, Debug)]
pub struct FileRuns {
    pub inode: InodeNumber,
    pub runs: Runs,
}

impl FileRuns {
    pub fn keys_of(files: &[Self]) -> SpanSet {
        files
            .iter()
            .flat_map(|file| file.runs.iter().map(|run| bands::span(file.inode, run.clone())))
            .collect()
    }
}

/// The error for a sibling's answer that does not fit the runs that it was asked for.
#[derive(Debug, thiserror::Error)]
#[error("its answer is malformed")]
pub struct Malformed;

/// One server's blocks of some runs of bands.
#[derive(Clone)]
pub struct Reconstruction {
    /// Each run of bands with its bytes, in whole blocks. Blocks of zeros at the end may be left off.
    pub runs: Vec<(Range<u64>, Vec<u8>)>,
    /// Bands whose bytes mean nothing.
    pub damaged: BTreeSet<u64>,
    /// The latest lease generation that any of the servers has seen on the file.
    pub newest_generation: u64,
}

impl Reconstruction {
    /// Begins with zeros.
    pub fn new(runs: &[Range<u64>]) -> Self {
        let runs = runs.iter().map(|run| (run.clone(), Vec::new())).collect();
        Self { runs, damaged: BTreeSet::new(), newest_generation: 0 }
    }

    /// Adds a sibling's answer about the same runs, and takes its bytes off the front of `payload`.
    ///
    /// After an error the reconstruction means nothing.
    pub fn add_column(&mut self, blocks: &Blocks, payload: &mut &[u8]) -> Result<(), Malformed> {
        if blocks.lengths.len() != self.runs.len() {
            return Err(Malformed);
        }
        for (index, length) in blocks.lengths.iter().enumerate() {
            let bytes = payload.split_off(..*length as usize).ok_or(Malformed)?;
            if bytes.len() > self.bands(index).count() * BLOCK_BYTES {
                return Err(Malformed);
            }
            self.add(index, 0, bytes);
        }
        self.damaged.extend(&blocks.damaged);
        self.newest_generation = self.newest_generation.max(blocks.newest_generation);
        Ok(())
    }

    /// Adds bytes at an offset in the run of this index.
    pub fn add(&mut self, run: usize, offset: usize, bytes: &[u8]) {
        let own = &mut self.runs[run].1;
        let length = own.len().max((offset + bytes.len()).next_multiple_of(BLOCK_BYTES));
        if own.is_empty() && offset == 0 {
            // A copy is cheaper than an XOR with zeros.
            own.extend_from_slice(bytes);
            own.resize(length, 0);
        } else {
            own.resize(length, 0);
            xor_into(&mut own[offset..], bytes);
        }
    }

    /// The bands of the run of this index.
    pub fn bands(&self, run: usize) -> Range<u64> {
        self.runs[run].0.clone()
    }

    /// A whole block of a run, unless it is damaged.
    pub fn block(&self, run: usize, band: u64) -> Option<&[u8]> {
        if self.damaged.contains(&band) {
            return None;
        }
        let (bands, bytes) = &self.runs[run];
        Some(bytes.chunks(BLOCK_BYTES).nth((band - bands.start) as usize).unwrap_or(&[0; BLOCK_BYTES]))
    }

    /// Describes it for a reply, and gives that its payload. `sequence` is the number of the last delta to the caller that it includes.
    pub fn into_answer(self, sequence: u64) -> (Blocks, Vec<Bytes>) {
        let payload: Vec<_> = self.runs.into_iter().map(|(_, bytes)| without_last_holes(bytes)).collect();
        let blocks = Blocks {
            lengths: payload.iter().map(|bytes| bytes.len() as u32).collect(),
            damaged: self.damaged.into_iter().collect(),
            sequence,
            newest_generation: self.newest_generation,
        };
        (blocks, payload)
    }
}

fn without_last_holes(mut bytes: Vec<u8>) -> Bytes {
    let kept = bytes.chunks(BLOCK_BYTES).rposition(|block| !is_zero(block)).map_or(0, |last| last + 1);
    bytes.truncate(kept * BLOCK_BYTES);
    Bytes::from(bytes)
}
