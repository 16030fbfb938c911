//! Recording on a copy's servers which share of its file each has.
//!
//! A *share* says which part of which copy a group holds. A restore reads it to find a file that has moved.

use cpfs_proto::data_request::Operation;
use cpfs_proto::{Fence, Share};
use futures::future::try_join_all;

use super::calls::DataError;
use super::files::CopyMap;
use super::links::DataLinks;

/// How much of its file a copy has.
#[derive(Clone, Copy)]
pub enum Extent {
    /// The copy is being filled.
    Partial,
    /// The copy is complete. `end` is where the file's data ends, if that is known.
    Whole { end: Option<u64> },
}

/// Records each group's share of a copy. It also fences earlier generations, and drains their deltas.
pub async fn mark_share(
    links: &DataLinks,
    copy: &CopyMap,
    generation: u64,
    extent: Extent,
) -> Result<(), DataError> {
    let inode = copy.map.inode().0;
    let groups = copy.map.groups();
    let (width, end) = match extent {
        Extent::Partial => (0, None),
        Extent::Whole { end } => (groups.len() as u32, end),
    };
    let fences = (0..).zip(groups).map(|(position, group)| {
        let share = Some(Share { generation, width, position });
        links.ask_all(*group, Operation::Fence(Fence { inode, lease_generation: generation, share, end }))
    });
    try_join_all(fences.collect::<Vec<_>>()).await?;
    Ok(())
}
