//! Written bytes that have not been sent.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::{Bytes, BytesMut};

/// A write smaller than this is copied onto the one that it follows.
const SMALL_BYTES: usize = 16 << 10;

/// Bytes with no gap, in the pieces that they came in.
#[derive(Debug, Default)]
pub struct Run {
    range: Range<u64>,
    /// The pieces in order, each with its file offset.
    pieces: Vec<(u64, Bytes)>,
}

impl Run {
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The bytes of a range within the run, without copying them.
    pub fn slices(&self, range: Range<u64>) -> impl Iterator<Item = Bytes> {
        let first = self.pieces.partition_point(|(start, bytes)| start + bytes.len() as u64 <= range.start);
        self.pieces[first..].iter().take_while(move |(start, _)| *start < range.end).map(
            move |(start, bytes)| {
                bytes.slice(
                    range.start.saturating_sub(*start) as usize
                        ..bytes.len().min((range.end - start) as usize),
                )
            },
        )
    }
}

/// Pieces by file offset. None overlaps another, and none is empty.
#[derive(Default)]
pub struct Extents {
    pieces: BTreeMap<u64, BytesMut>,
    weight_bytes: u64,
}

impl Extents {
    /// The bytes that were put in and not taken out. Those that were overwritten count until the next
    /// `take_before`, since they may still take up memory.
    pub fn weight_bytes(&self) -> u64 {
        self.weight_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn insert(&mut self, offset: u64, bytes: BytesMut) {
        debug_assert!(!bytes.is_empty(), "an extent is never empty");
        let end = offset + bytes.len() as u64;
        self.weight_bytes += bytes.len() as u64;
        self.cut(offset);
        self.cut(end);
        for overwritten in self.pieces.extract_if(offset..end, |_, _| true) {
            drop(overwritten);
        }
        match self.pieces.range_mut(..offset).next_back() {
            Some((start, last))
                if start + last.len() as u64 == offset && bytes.len().max(last.len() / 8) < SMALL_BYTES =>
            {
                last.extend_from_slice(&bytes);
            }
            _ => drop(self.pieces.insert(offset, bytes)),
        }
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.pieces
            .range(..range.end)
            .next_back()
            .is_some_and(|(start, bytes)| start + bytes.len() as u64 > range.start)
    }

    /// A copy of a range, all of which must be here.
    pub fn copy(&self, range: &Range<u64>) -> Bytes {
        let first = self.pieces.range(..=range.start).next_back().map_or(range.start, |(start, _)| *start);
        let mut copy = Vec::new();
        for (start, bytes) in self.pieces.range(first..range.end) {
            let end = bytes.len().min((range.end - start) as usize);
            copy.extend_from_slice(&bytes[range.start.saturating_sub(*start) as usize..end]);
        }
        debug_assert_eq!(copy.len() as u64, range.end - range.start, "the range has no gap");
        copy.into()
    }

    /// Takes out everything before an offset, in order.
    pub fn take_before(&mut self, offset: u64) -> Vec<Run> {
        self.cut(offset);
        let mut runs = Vec::<Run>::new();
        for (start, bytes) in self.pieces.extract_if(..offset, |_, _| true) {
            let end = start + bytes.len() as u64;
            let mut run = runs
                .pop_if(|last| last.range.end == start)
                .unwrap_or(Run { range: start..end, pieces: Vec::new() });
            run.range.end = end;
            run.pieces.push((start, bytes.freeze()));
            runs.push(run);
        }
        self.weight_bytes = self.pieces.values().map(|bytes| bytes.len() as u64).sum();
        runs
    }

    fn cut(&mut self, offset: u64) {
        if let Some((start, bytes)) = self.pieces.range_mut(..offset).next_back()
            && start + bytes.len() as u64 > offset
        {
            let tail = bytes.split_off((offset - start) as usize);
            self.pieces.insert(offset, tail);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_last_write_to_each_byte_wins(writes in vec((0..200u64, vec(any::<u8>(), 1..50)), 1..20), cut in 0..250u64) {
            let mut extents = Extents::default();
            let mut model = BTreeMap::new();
            for (offset, bytes) in writes {
                extents.insert(offset, bytes[..].into());
                model.extend((offset..).zip(bytes));
            }
            prop_assert_eq!(extents.overlaps(&(cut..cut + 5)), model.range(cut..cut + 5).next().is_some());
            let runs = [extents.take_before(cut), extents.take_before(u64::MAX)];
            let found = runs.iter().flatten().flat_map(|run| run.range.clone().zip(run.slices(run.range.clone()).flatten()));
            prop_assert_eq!(found.collect::<Vec<_>>(), model.into_iter().collect::<Vec<_>>());
        }
    }
}
