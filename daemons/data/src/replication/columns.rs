//! The siblings' blocks, made to match this server's parity while writes go on, and decoding from them.
//!
//! A *column* is one server's blocks of some bands. Any parity server of a stripe can decode it:
//!
//! 1. It starts to watch the deltas that it applies to the bands.
//! 2. It reads enough of its siblings' columns. A data server answers once all its deltas to those blocks so far
//!    have been applied here, saying which was the last. Another parity server says which deltas its column includes,
//!    and this one waits until it has those too.
//! 3. It adds to each column the deltas that it has and the column lacks. All the columns then stand for exactly
//!    the data that its own parity does, with no lock held and no write kept waiting.

use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::bands::stripe_of;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::parity::{Verdict, add_multiple};
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{Code, Role};

use super::reconstruction::{FileRuns, Reconstruction};
use super::watch::Change;

/// One server's blocks of one run of bands.
#[derive(Clone)]
pub struct Column {
    pub role: Role,
    /// Zeros at the end may be left off.
    pub bytes: Bytes,
    /// Bands whose bytes mean nothing.
    pub damaged: Vec<u64>,
}

/// Several servers' columns of the same runs of one file.
#[derive(Clone)]
pub struct Columns {
    rotation: Rotation,
    /// Each run with its columns, in the order of their positions. So data is decoded from before parity is.
    runs: Vec<(Range<u64>, Vec<Column>)>,
    /// The latest lease generation that any of the servers has seen on the file.
    pub newest_generation: u64,
}

impl Column {
    /// Adds a multiple of a delta's change, if that is to one of the column's bands.
    pub fn correct(&mut self, bands: &Range<u64>, change: &Change, factor: u8) {
        if !bands.contains(&change.band) {
            return;
        }
        let Some(delta) = &change.bytes else { return self.damaged.push(change.band) };
        let mut bytes = Vec::from(std::mem::take(&mut self.bytes));
        add_multiple(
            &mut bytes,
            (change.band - bands.start) as usize * BLOCK_BYTES + change.within,
            delta,
            factor,
        );
        self.bytes = bytes.into();
    }

    /// Its bytes of some of its bands, given its first.
    fn slice(&self, first: u64, bands: &Range<u64>) -> &[u8] {
        let offset = |band: u64| self.bytes.len().min((band - first) as usize * BLOCK_BYTES);
        &self.bytes[offset(bands.start)..offset(bands.end)]
    }

    fn is_sound_in(&self, bands: &Range<u64>) -> bool {
        !self.damaged.iter().any(|band| bands.contains(band))
    }
}

impl Columns {
    pub fn new(code: Code, file: &FileRuns) -> Self {
        let runs = file.runs.iter().map(|run| (run.clone(), Vec::new())).collect();
        Self { rotation: Rotation::new(code, file.inode), runs, newest_generation: 0 }
    }

    /// Adds a column of the run of this index.
    pub fn add(&mut self, run: usize, column: Column) {
        let (bands, columns) = &mut self.runs[run];
        columns.push(column);
        columns.sort_by_key(|column| self.rotation.position(column.role, stripe_of(bands.start)));
    }

    /// Adds one server's columns of all the runs.
    pub fn add_all(&mut self, role: Role, blocks: Reconstruction) {
        self.newest_generation = self.newest_generation.max(blocks.newest_generation);
        for (run, (bands, bytes)) in blocks.runs.into_iter().enumerate().take(self.runs.len()) {
            let damaged = blocks.damaged.range(bands).copied().collect();
            self.add(run, Column { role, bytes: bytes.into(), damaged });
        }
    }

    /// Whether each band has at least so many sound blocks.
    pub fn has_sound(&self, count: usize) -> bool {
        self.runs.iter().all(|(bands, columns)| {
            let sound = |band| columns.iter().filter(|column| !column.damaged.contains(&band)).count();
            bands.clone().all(|band| sound(band) >= count)
        })
    }

    /// Works out a role's blocks from the others'. A band with fewer than k sound blocks is left damaged.
    pub fn decode(&self, role: Role) -> Reconstruction {
        let mut decoded =
            Reconstruction { newest_generation: self.newest_generation, ..Reconstruction::new(&[]) };
        for (run, (bands, columns)) in self.runs.iter().enumerate() {
            let others = || columns.iter().filter(|column| column.role != role);
            let bytes = self.solve(run, bands, others(), role).unwrap_or_else(|| {
                let mut bytes = Vec::new();
                for band in bands.clone() {
                    bytes.resize((band - bands.start) as usize * BLOCK_BYTES, 0);
                    match self.solve(run, &(band..band + 1), others(), role) {
                        Some(block) => bytes.extend(block),
                        None => _ = decoded.damaged.insert(band),
                    }
                }
                bytes
            });
            decoded.runs.push((bands.clone(), bytes));
        }
        decoded
    }

    /// A parity server's block of a band as it would be with one data block replaced, if the other data is sound.
    pub fn encode(&self, run: usize, band: u64, parity: Role, owner: Role, block: &[u8]) -> Option<Vec<u8>> {
        let (bands, columns) = &self.runs[run];
        let mut bytes = vec![0; (band - bands.start) as usize * BLOCK_BYTES];
        bytes.extend_from_slice(block);
        let replaced = Column { role: owner, bytes: bytes.into(), damaged: Vec::new() };
        let is_other_data = |column: &&Column| {
            column.role != owner && !self.rotation.has_parity(column.role, stripe_of(band))
        };
        self.solve(run, &(band..band + 1), columns.iter().filter(is_other_data).chain([&replaced]), parity)
    }

    /// Whether all the servers' blocks of a band agree. It is `None` unless each has a sound one.
    pub fn judge(&self, run: usize, band: u64) -> Option<Verdict> {
        let (bands, columns) = &self.runs[run];
        let code = self.rotation.code();
        let mut blocks = Vec::new();
        for column in columns.iter().filter(|column| !column.damaged.contains(&band)) {
            let mut block = column.slice(bands.start, &(band..band + 1)).to_vec();
            block.resize(BLOCK_BYTES, 0);
            blocks.push(block);
        }
        let blocks: Vec<_> = blocks.iter().map(Vec::as_slice).collect();
        if blocks.len() == code.servers() { Some(code.judge(&blocks)) } else { None }
    }

    /// A role's whole blocks of some bands of a run, from the first k of some columns that are sound there.
    fn solve<'a>(
        &self,
        run: usize,
        bands: &Range<u64>,
        columns: impl Iterator<Item = &'a Column>,
        role: Role,
    ) -> Option<Vec<u8>> {
        let code = self.rotation.code();
        let position = |role| self.rotation.position(role, stripe_of(bands.start));
        let sound: Vec<_> = columns.filter(|column| column.is_sound_in(bands)).take(code.data()).collect();
        let known: Vec<_> = sound.iter().map(|column| position(column.role)).collect();
        let mut bytes = Vec::new();
        for (column, factor) in sound.iter().zip(code.recipe(&known, position(role))?) {
            add_multiple(&mut bytes, 0, column.slice(self.runs[run].0.start, bands), factor);
        }
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use cpfs_layout::InodeNumber;

    use super::*;

    #[test]
    fn each_band_is_decoded_from_whichever_of_its_blocks_are_sound() {
        let code = Code::new(2, 2).unwrap();
        let role = |index| code.role(index).unwrap();
        let blocks = |bytes: [u8; 3]| Bytes::from(bytes.map(|byte| [byte; BLOCK_BYTES]).concat());
        let mut columns =
            Columns::new(code, &FileRuns { inode: InodeNumber(0), runs: std::iter::once(1..4).collect() });
        // The first data segment is 1, 2, 3 and the second 4, 8, 16. What is damaged holds 99.
        columns.add(0, Column { role: role(3), bytes: blocks([1 ^ 8, 2 ^ 16, 99]), damaged: vec![3] });
        columns.add(0, Column { role: role(1), bytes: blocks([99, 8, 16]), damaged: vec![1] });
        columns.add(0, Column { role: role(2), bytes: blocks([1 ^ 4, 99, 99]), damaged: vec![2, 3] });
        assert!(columns.has_sound(1) && !columns.has_sound(2));
        let decoded = columns.decode(role(0));
        let first_bytes = [1, 2, 3].map(|band| decoded.block(0, band).map(|block| block[0]));
        assert_eq!(first_bytes, [Some(1), Some(2), None]);

        let encoded =
            |band| columns.encode(0, band, role(3), role(0), &[7; BLOCK_BYTES]).map(|block| block[0]);
        assert_eq!([encoded(1), encoded(3)], [None, Some(7 ^ 32)]);
    }
}
