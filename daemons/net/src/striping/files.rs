//! Where an inode's record says that its data or its entries are.

use std::ops::Range;

use cpfs_layout::partitions::Partition;
use cpfs_layout::stripe::{LAYOUT_VERSION, SEGMENT_BYTES, StripeMap, UnknownLayout};
use cpfs_layout::{Code, GroupId, InodeNumber};
use cpfs_proto::{ByteRange, ErasureCode, Inode, Layout, LayoutCopy};

/// One copy of a file.
#[derive(Clone, Debug)]
pub struct CopyMap {
    /// The copy's place in the layout.
    pub index: u32,
    pub map: StripeMap,
    /// The range of the file that the copy lacks, while it is behind or being filled.
    pub missing: Option<ByteRange>,
}

impl CopyMap {
    /// Whether the copy lacks nothing, and so may be read.
    pub fn is_current(&self) -> bool {
        self.missing.is_none()
    }

    /// Whether changes to the file must reach it.
    pub fn is_written(&self) -> bool {
        self.missing != Some(ByteRange::EVERYTHING)
    }

    /// The parts of a range that it does not lack.
    pub fn held(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let ByteRange { start, end } = self.missing.unwrap_or_default();
        [range.start..range.end.min(start), range.start.max(end)..range.end]
            .into_iter()
            .filter(|part| !part.is_empty())
    }
}

/// The partition that a directory's record is of.
pub fn partition_of(directory: &Inode) -> Partition {
    Partition::new(directory.partition, directory.depth)
}

pub fn new_copy(groups: &[GroupId]) -> LayoutCopy {
    LayoutCopy { groups: groups.iter().map(|group| group.0).collect(), ..LayoutCopy::default() }
}

pub fn groups_of(copy: &LayoutCopy) -> Vec<GroupId> {
    copy.groups.iter().copied().map(GroupId).collect()
}

/// The layout of a new file, given the groups of each copy.
pub fn new_layout(copies: &[Vec<GroupId>]) -> Layout {
    Layout {
        version: LAYOUT_VERSION,
        segment_bytes: SEGMENT_BYTES as u32,
        data_segments: Code::DEFAULT.data() as u32,
        parity_segments: Code::DEFAULT.parity() as u32,
        generation: 1,
        copies: copies.iter().map(|groups| new_copy(groups)).collect(),
    }
}

/// The number under which the data servers keep a copy of this inode.
pub fn stored_as(inode: u64, copy: &LayoutCopy) -> InodeNumber {
    if copy.is_alternate { InodeNumber(inode).alternate() } else { InodeNumber(inode) }
}

/// All of a file's copies. It refuses any layout that this version would not have written, rather than
/// misread the file.
pub fn copy_maps(inode: &Inode) -> Result<Vec<CopyMap>, UnknownLayout> {
    let layout = inode.layout.as_ref().ok_or(UnknownLayout)?;
    if !has_known_geometry(layout) || !layout.copies.iter().any(LayoutCopy::is_current) {
        return Err(UnknownLayout);
    }
    let mut copies = Vec::with_capacity(layout.copies.len());
    for (index, copy) in (0..).zip(&layout.copies) {
        let code = ErasureCode::read(copy.code).map_err(|_| UnknownLayout)?;
        let map = StripeMap::new(stored_as(inode.number, copy), groups_of(copy))?.with_code(code);
        copies.push(CopyMap { index, map, missing: copy.missing });
    }
    Ok(copies)
}

fn has_known_geometry(layout: &Layout) -> bool {
    let known = new_layout(&[]);
    layout.version == known.version
        && layout.segment_bytes == known.segment_bytes
        && layout.data_segments == known.data_segments
        && layout.parity_segments == known.parity_segments
}

/// The copies that may be read. There is at least one.
pub fn current_copies(inode: &Inode) -> Result<Vec<CopyMap>, UnknownLayout> {
    Ok(copy_maps(inode)?.into_iter().filter(CopyMap::is_current).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_from_a_later_version_is_refused() {
        let known = new_layout(&[vec![GroupId(2), GroupId(0)]]);
        let read = |layout: Layout| copy_maps(&Inode { layout: Some(layout), ..Inode::default() });
        assert_eq!(read(known.clone()).unwrap()[0].map.groups(), [GroupId(2), GroupId(0)]);
        assert!(read(Layout { version: 2, ..known.clone() }).is_err());
        let mut too_wide = known.clone();
        too_wide.copies[0].code = Some(ErasureCode { data: 13, parity: 1 });
        assert!(read(too_wide).is_err());
        assert!(read(Layout { parity_segments: 2, ..known }).is_err());
        assert!(read(new_layout(&[])).is_err());
        assert!(read(new_layout(&[Vec::new()])).is_err());
    }

    #[test]
    fn a_copy_holds_what_lies_either_side_of_what_it_lacks() {
        let map = StripeMap::new(InodeNumber(2), vec![GroupId(0)]).unwrap();
        let held = |missing| {
            CopyMap { index: 0, map: map.clone(), missing }
                .held(2..9)
                .map(|part| (part.start, part.end))
                .collect::<Vec<_>>()
        };
        assert_eq!(held(None), [(2, 9)]);
        assert_eq!(held(Some(ByteRange { start: 4, end: 6 })), [(2, 4), (6, 9)]);
        assert_eq!(held(Some(ByteRange { start: 9, end: 12 })), [(2, 9)]);
        assert_eq!(held(Some(ByteRange::EVERYTHING)), []);
    }
}
