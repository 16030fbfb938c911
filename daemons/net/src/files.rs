//! A file's layout record.

use cpfs_layout::stripe::{
    DATA_SEGMENTS, LAYOUT_VERSION, PARITY_SEGMENTS, SEGMENT_BYTES, StripeMap, UnknownLayout,
};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_proto::{Inode, Layout, LayoutCopy};

/// The record of a new file with one copy on these groups.
pub fn new_layout(groups: &[GroupId]) -> Layout {
    Layout {
        version: LAYOUT_VERSION,
        segment_bytes: SEGMENT_BYTES as u32,
        data_segments: DATA_SEGMENTS as u32,
        parity_segments: PARITY_SEGMENTS as u32,
        generation: 1,
        copies: vec![LayoutCopy { groups: groups.iter().map(|group| group.0).collect() }],
    }
}

/// Refuses any layout that this version would not have written, rather than misread the file.
pub fn stripe_map(inode: &Inode) -> Result<StripeMap, UnknownLayout> {
    let layout = inode.layout.as_ref().ok_or(UnknownLayout)?;
    let groups: Vec<_> = layout.copies.iter().flat_map(|copy| &copy.groups).copied().map(GroupId).collect();
    if *layout != (Layout { generation: layout.generation, ..new_layout(&groups) }) {
        return Err(UnknownLayout);
    }
    StripeMap::new(InodeNumber(inode.number), groups)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_from_a_later_version_is_refused() {
        let known = new_layout(&[GroupId(2), GroupId(0)]);
        let read = |layout: Layout| stripe_map(&Inode { layout: Some(layout), ..Inode::default() });
        assert_eq!(read(known.clone()).unwrap().groups(), [GroupId(2), GroupId(0)]);
        assert!(read(Layout { version: 2, ..known.clone() }).is_err());
        assert!(read(Layout { parity_segments: 2, ..known.clone() }).is_err());
        assert!(read(Layout { copies: vec![known.copies[0].clone(); 2], ..known }).is_err());
        assert!(read(new_layout(&[])).is_err());
    }
}
