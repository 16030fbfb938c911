//! Operations on a whole file that both the client and the metadata server ask of data servers.

use std::collections::BTreeMap;
use std::ops::Range;

use cpfs_layout::stripe::{
    DATA_SEGMENTS, LAYOUT_VERSION, PARITY_SEGMENTS, SEGMENT_BYTES, STRIPE_BYTES, StripeMap, UnknownLayout,
};
use cpfs_layout::{GroupId, InodeNumber, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, Inode, Layout, LayoutCopy, ReadSums, Sums};
use futures::future::try_join_all;

use crate::{DataError, DataLinks};

const STRIPES_PER_CHECK: u64 = 128;
const SUMS_PER_SEGMENT: usize = SEGMENT_BYTES as usize / cpfs_layout::checksum::BLOCK_BYTES;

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

/// Asks the same of several servers at once, and returns their replies in order.
pub async fn ask_all(
    links: &DataLinks,
    servers: impl Iterator<Item = (GroupId, Role)>,
    operation: Operation,
) -> Result<Vec<DataReply>, DataError> {
    let calls: Vec<_> = servers.map(|server| links.call(server, operation.clone(), &[])).collect();
    Ok(try_join_all(calls).await?.into_iter().map(|(reply, _)| reply).collect())
}

/// The file offset of the first stripe in a range whose checksums or parity are wrong.
///
/// The servers check their own bytes and send only checksums; holes are skipped. The answer means
/// something only while the range is not being written.
pub async fn first_bad_stripe(
    links: &DataLinks,
    map: &StripeMap,
    range: Range<u64>,
) -> Result<Option<u64>, DataError> {
    let mut bad = BTreeMap::new();
    for (position, group) in map.groups().iter().enumerate() {
        let end = map.stripes_before(position, range.end.div_ceil(STRIPE_BYTES));
        let mut next = Some(map.stripes_before(position, range.start / STRIPE_BYTES));
        while let Some(first_stripe) = next.filter(|stripe| *stripe < end && !bad.contains_key(group)) {
            let stripes = STRIPES_PER_CHECK.min(end - first_stripe);
            let request =
                Operation::ReadSums(ReadSums { inode: map.inode().0, first_stripe, stripes: stripes as u32 });
            let replies = ask_all(links, Role::all().map(|role| (*group, role)), request).await?;
            let members: Vec<_> = replies.into_iter().map(|reply| reply.sums.unwrap_or_default()).collect();
            if let Some(stripe) = (0..stripes).find(|index| !is_sound(&members, first_stripe, *index)) {
                bad.insert(group, map.file_stripe(position, first_stripe + stripe) * STRIPE_BYTES);
            }
            next = members
                .iter()
                .filter_map(|sums| sums.next_stripe)
                .min()
                .map(|next| next.max(first_stripe + stripes));
        }
    }
    Ok(bad.into_values().min())
}

fn is_sound(members: &[Sums], first_stripe: u64, index: u64) -> bool {
    let parity_holds = |block: usize| {
        let mut sums =
            members.iter().map(|member| member.sums.get(index as usize * SUMS_PER_SEGMENT + block));
        sums.try_fold(0, |total, sum| Some(total ^ sum?)) == Some(0)
    };
    let damaged = members.iter().any(|member| member.damaged.contains(&(first_stripe + index)));
    !damaged && (0..SUMS_PER_SEGMENT).all(parity_holds)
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
