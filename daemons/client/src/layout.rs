//! The extended attribute that says where a file or directory lives.

use bytes::Bytes;
use cpfs_layout::limits::XATTR_VALUE_BYTES;
use cpfs_layout::placement::PLACEMENT_XATTR;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{FileKind, Inode, LayoutCopy, Placement};
use serde_json::{Value, json};

use crate::cache::Node;
use crate::session::home_of;
use crate::{Client, Errno, Result};

/// It reads as JSON. It is not listed, and cannot be set.
pub const LAYOUT_XATTR: &[u8] = b"system.cpfs.layout";
/// Ranges that would not leave this much of the attribute for the rest are left out.
const MARGIN_BYTES: usize = 8 << 10;

impl Client {
    pub(crate) async fn describe_layout(&self, number: u64) -> Result<Bytes> {
        // The count of entries is the server's.
        self.after_deferred(|_| ()).await;
        self.refresh(number).await?;
        self.gather(number).await;
        let inode = self.state.lock().node(number)?.inode.clone();
        let mut layout = match FileKind::of_mode(inode.mode) {
            Some(FileKind::File) => file(&inode),
            Some(FileKind::Directory) => directory(self.state.lock().node(number)?),
            _ => return Err(Errno::NODATA),
        };
        if inode.is(FileKind::Directory)
            && inode.xattr(PLACEMENT_XATTR).is_some()
            && let Some(Answer::Placement(found)) = self.call(Operation::GetPlacement(number)).await?.answer
        {
            layout["placement"] = placement(found);
        }
        Ok(layout.to_string().into())
    }
}

fn file(inode: &Inode) -> Value {
    let groups: Vec<_> = inode.copies().iter().map(|copy| &copy.groups).collect();
    let mut layout = json!({"inode": inode.number, "copies": groups});
    let mut list = |key: &str, holds: fn(&LayoutCopy) -> bool| {
        let indices: Vec<_> = (0..groups.len()).filter(|index| holds(&inode.copies()[*index])).collect();
        if !indices.is_empty() {
            layout[key] = indices.into();
        }
    };
    list("behind", |copy| !copy.is_current());
    list("leaving", |copy| copy.is_leaving);
    layout
}

fn directory(node: &Node) -> Value {
    let number = node.inode.number;
    let others = node.other_parts().into_iter().filter_map(|(shard, part)| Some((shard, &part?.inode)));
    let mut partitions: Vec<_> = others.chain([(home_of(number), &node.inode)]).collect();
    partitions.sort_by_key(|(_, inode)| inode.partition);
    let describe = |(shard, inode): (u8, &Inode)| json!({"index": inode.partition, "shard": shard, "entries": inode.entries});
    json!({"inode": number, "partitions": partitions.into_iter().map(describe).collect::<Vec<_>>()})
}

fn placement(Placement { policy, ranges, is_hand_set, is_settled, problem }: Placement) -> Value {
    let ranges = Some(ranges).filter(|ranges| (1..XATTR_VALUE_BYTES - MARGIN_BYTES).contains(&ranges.len()));
    let problem = Some(problem).filter(|problem| !problem.is_empty());
    json!({"policy": policy, "ranges": ranges, "handSet": is_hand_set, "settled": is_settled, "problem": problem})
}
