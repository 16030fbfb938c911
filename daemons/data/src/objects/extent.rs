//! Runs of an object's bands, and what they hold.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::bands::FILE_BANDS;
use cpfs_layout::checksum::{BLOCK_BYTES, block_sum, is_zero};
use cpfs_proto::{ExtentKind, StoredExtent};

const SUM_BYTES: usize = 4;

/// The checksums of a run of blocks, as they are stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sums(Bytes);

impl Sums {
    pub fn of(blocks: &[u8]) -> Self {
        blocks.chunks(BLOCK_BYTES).map(block_sum).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.as_chunks().0.iter().copied().map(u32::from_le_bytes)
    }

    fn slice(&self, blocks: Range<usize>) -> Self {
        Self(self.0.slice(blocks.start * SUM_BYTES..blocks.end * SUM_BYTES))
    }

    fn joined(&self, next: &Self) -> Self {
        Self([&self.0[..], &next.0].concat().into())
    }
}

impl FromIterator<u32> for Sums {
    fn from_iter<All: IntoIterator<Item = u32>>(sums: All) -> Self {
        Self(sums.into_iter().flat_map(u32::to_le_bytes).collect())
    }
}

/// What the blocks of an extent are, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// Never written, or dropped since.
    Hole,
    /// Overwritten with zeros. They take no space, but are listed to a sibling that is rebuilding: while their
    /// delta is on its way, they may be the only sign that their bands are not holes everywhere.
    Zeros,
    Poisoned,
    /// Whole blocks that are in no file yet.
    InMemory(Bytes),
    /// In the object's data and parity files. `write` numbers the direct write that put them there, and is 0 once
    /// a checkpoint has them.
    InFile {
        sums: Sums,
        write: u64,
    },
    /// In the packs, whose blocks are numbered in one series, from the block `first` on.
    Packed {
        sums: Sums,
        first: u64,
    },
}

/// A run of bands that is not empty, and its content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub bands: Range<u64>,
    pub content: Content,
}

impl Extent {
    pub fn new(bands: Range<u64>, content: Content) -> Self {
        Self { bands, content }
    }

    /// Cuts blocks into extents. Blocks of zeros become `zeros`, as do those past the end of `bytes`.
    pub fn sparse(bands: Range<u64>, bytes: &Bytes, zeros: &Content) -> Vec<Self> {
        debug_assert!(bytes.len().is_multiple_of(BLOCK_BYTES), "a checksum covers a whole block");
        let at = |band: u64| bytes.len().min((band - bands.start) as usize * BLOCK_BYTES);
        let is_empty = |band: u64| is_zero(&bytes[at(band)..at(band + 1)]);
        let mut extents = Vec::new();
        let mut start = bands.start;
        while start < bands.end {
            let begins_empty = is_empty(start);
            let end =
                (start + 1..bands.end).find(|band| is_empty(*band) != begins_empty).unwrap_or(bands.end);
            let content =
                if begins_empty { zeros.clone() } else { Content::InMemory(bytes.slice(at(start)..at(end))) };
            extents.push(Self::new(start..end, content));
            start = end;
        }
        extents
    }

    pub fn blocks(&self) -> u64 {
        self.bands.end - self.bands.start
    }

    pub fn takes_space(&self) -> bool {
        matches!(self.content, Content::InMemory(_) | Content::InFile { .. } | Content::Packed { .. })
    }

    /// Whether it reads as anything but zeros, or may.
    pub fn may_have_data(&self) -> bool {
        !matches!(self.content, Content::Hole | Content::Zeros)
    }

    /// The part of it that lies in some bands, if any does.
    pub fn within(&self, bands: &Range<u64>) -> Option<Self> {
        let kept = self.bands.start.max(bands.start)..self.bands.end.min(bands.end);
        if kept.is_empty() {
            return None;
        }
        let skipped = kept.start - self.bands.start;
        let blocks = skipped as usize..(kept.end - self.bands.start) as usize;
        let content = match &self.content {
            Content::InMemory(bytes) => {
                Content::InMemory(bytes.slice(blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES))
            }
            Content::InFile { sums, write } => Content::InFile { sums: sums.slice(blocks), write: *write },
            Content::Packed { sums, first } => {
                Content::Packed { sums: sums.slice(blocks), first: first + skipped }
            }
            uniform => uniform.clone(),
        };
        Some(Self::new(kept, content))
    }

    /// Takes in the extent that follows it, if the two can be one. Returns whether it did.
    pub fn join(&mut self, next: &Self) -> bool {
        if self.bands.end != next.bands.start {
            return false;
        }
        self.content = match (&self.content, &next.content) {
            (Content::InFile { sums, write }, Content::InFile { sums: more, write: same })
                if write == same =>
            {
                Content::InFile { sums: sums.joined(more), write: *write }
            }
            (Content::Packed { sums, first }, Content::Packed { sums: more, first: after })
                if first + self.blocks() == *after =>
            {
                Content::Packed { sums: sums.joined(more), first: *first }
            }
            (own, other) if !self.takes_space() && own == other => own.clone(),
            _ => return false,
        };
        self.bands.end = next.bands.end;
        true
    }

    /// Its stored form. Blocks in memory have none.
    pub fn encode(&self) -> Option<StoredExtent> {
        let (kind, sums, pack_block) = match &self.content {
            Content::Hole => (ExtentKind::Hole, Bytes::new(), 0),
            Content::Zeros => (ExtentKind::Zeros, Bytes::new(), 0),
            Content::Poisoned => (ExtentKind::Poisoned, Bytes::new(), 0),
            Content::InFile { sums, .. } => (ExtentKind::InFile, sums.0.clone(), 0),
            Content::Packed { sums, first } => (ExtentKind::Packed, sums.0.clone(), *first),
            Content::InMemory(_) => return None,
        };
        Some(StoredExtent { bands: self.blocks(), kind: kind.into(), sums, pack_block })
    }

    /// Returns `None` if no object could have such an extent.
    pub fn decode(first_band: u64, stored: StoredExtent) -> Option<Self> {
        let end =
            first_band.checked_add(stored.bands).filter(|end| first_band < *end && *end <= FILE_BANDS)?;
        let has_sums = stored.sums.len() as u64 == stored.bands * SUM_BYTES as u64;
        let sums = Sums(stored.sums);
        let content = match ExtentKind::try_from(stored.kind).ok()? {
            ExtentKind::Hole => Content::Hole,
            ExtentKind::Zeros => Content::Zeros,
            ExtentKind::Poisoned => Content::Poisoned,
            ExtentKind::InFile if has_sums => Content::InFile { sums, write: 0 },
            ExtentKind::Packed if has_sums && stored.pack_block < 1 << 60 => {
                Content::Packed { sums, first: stored.pack_block }
            }
            _ => return None,
        };
        Some(Self::new(first_band..end, content))
    }
}

/// Extents that do not overlap, by their first bands.
#[derive(Clone, Debug, Default)]
pub struct ExtentMap(BTreeMap<u64, Extent>);

impl ExtentMap {
    pub fn iter(&self) -> impl Iterator<Item = &Extent> {
        self.0.values()
    }

    /// The extents that have any of some bands, whole.
    pub fn touching(&self, bands: &Range<u64>) -> impl Iterator<Item = &Extent> + use<'_> {
        let straddling =
            self.0.range(..bands.start).next_back().filter(|(_, last)| last.bands.end > bands.start);
        let from =
            if bands.is_empty() { bands.end } else { straddling.map_or(bands.start, |(start, _)| *start) };
        self.0.range(from..bands.end).map(|(_, extent)| extent)
    }

    /// The parts of the extents that lie in some bands.
    pub fn within(&self, bands: &Range<u64>) -> impl Iterator<Item = Extent> {
        self.touching(bands).filter_map(|extent| extent.within(bands))
    }

    /// Puts an extent in the place of whatever had its bands.
    pub fn paint(&mut self, extent: Extent) {
        debug_assert!(!extent.bands.is_empty(), "an extent has at least one band");
        while let Some((&start, last)) = self.0.range(..extent.bands.end).next_back()
            && last.bands.end > extent.bands.start
        {
            let before = last.within(&(0..extent.bands.start));
            let after = last.within(&(extent.bands.end..u64::MAX));
            self.0.remove(&start);
            for kept in before.into_iter().chain(after) {
                self.0.insert(kept.bands.start, kept);
            }
        }
        self.0.insert(extent.bands.start, extent);
    }
}

impl Extend<Extent> for ExtentMap {
    fn extend<All: IntoIterator<Item = Extent>>(&mut self, extents: All) {
        for extent in extents {
            self.paint(extent);
        }
    }
}

impl FromIterator<Extent> for ExtentMap {
    fn from_iter<All: IntoIterator<Item = Extent>>(extents: All) -> Self {
        let mut map = Self::default();
        map.extend(extents);
        map
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packed(bands: Range<u64>, first: u64) -> Extent {
        Extent::new(bands.clone(), Content::Packed { sums: bands.map(|band| band as u32).collect(), first })
    }

    #[test]
    fn painting_cuts_what_was_there_and_the_pieces_keep_their_places_and_checksums() {
        let map: ExtentMap = [packed(2..10, 102), Extent::new(4..6, Content::Zeros)].into_iter().collect();
        let expected = [packed(3..4, 103), Extent::new(4..6, Content::Zeros), packed(6..9, 106)];
        assert_eq!(map.within(&(3..9)).collect::<Vec<_>>(), expected);
        assert_eq!(map.within(&(3..3)).count() + map.within(&(10..99)).count(), 0);
    }

    #[test]
    fn only_neighbours_in_both_the_object_and_the_pack_are_joined() {
        let mut extent = packed(0..2, 50);
        assert!(!extent.join(&packed(3..4, 52)) && !extent.join(&packed(2..4, 53)));
        assert!(extent.join(&packed(2..4, 52)));
        assert_eq!(extent, packed(0..4, 50));
    }

    #[test]
    fn an_extent_round_trips_and_an_impossible_one_is_refused() {
        let stored = packed(5..8, 9).encode().unwrap();
        assert_eq!(Extent::decode(5, stored.clone()), Some(packed(5..8, 9)));
        for first_band in [FILE_BANDS - 2, u64::MAX] {
            assert_eq!(Extent::decode(first_band, stored.clone()), None);
        }
        for bands in [0, 4] {
            assert_eq!(Extent::decode(5, StoredExtent { bands, ..stored.clone() }), None);
        }
    }
}
