//! The extended attribute that says where a file or directory lives.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::limits::XATTR_VALUE_BYTES;
use cpfs_layout::placement::PLACEMENT_XATTR;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{FileKind, Inode, LayoutCopy, Placement};
use rustix::io::Errno;
use serde_json::{Value, json};

use crate::failure::{Failure, Fallible};
use crate::metadata::{await_deferred, refresh, refresh_partitions, request};
use crate::mount::Mount;
use crate::parts::cache::CachedInode;

/// The name of the attribute. It reads as JSON. It is not listed, and cannot be set.
pub const LAYOUT_XATTR: &[u8] = b"system.cpfs.layout";
/// Ranges that would not leave this much of the attribute for the rest are left out.
const MARGIN_BYTES: usize = 8 << 10;

pub(super) async fn describe_layout(mount: &Mount, inode: InodeNumber) -> Fallible<Bytes> {
    // The count of entries is the server's.
    await_deferred(mount).await;
    refresh(mount, inode).await?;
    refresh_partitions(mount, inode).await;
    let has_policy;
    let mut layout = {
        let state = mount.state();
        let cached = state.cache.present(inode)?;
        let record = cached.record();
        has_policy = record.is(FileKind::Directory) && record.xattr(PLACEMENT_XATTR).is_some();
        match FileKind::of_mode(record.mode) {
            Some(FileKind::File) => describe_file(record),
            Some(FileKind::Directory) => describe_directory(cached),
            _ => return Err(Failure::new(Errno::NODATA, "only a file or a directory has a layout")),
        }
    };
    if has_policy
        && let Some(Answer::Placement(placement)) =
            request(mount, Operation::GetPlacement(inode.0)).await?.answer
    {
        layout["placement"] = describe_placement(placement);
    }
    Ok(layout.to_string().into())
}

fn describe_file(record: &Inode) -> Value {
    let copies = record.copies();
    let groups: Vec<_> = copies.iter().map(|copy| &copy.groups).collect();
    let mut layout = json!({"inode": record.number, "copies": groups});
    let mut list = |key: &str, holds: fn(&LayoutCopy) -> bool| {
        let indices: Vec<_> = (0..copies.len()).filter(|index| holds(&copies[*index])).collect();
        if !indices.is_empty() {
            layout[key] = indices.into();
        }
    };
    list("behind", |copy| !copy.is_current());
    list("leaving", |copy| copy.is_leaving);
    layout
}

fn describe_directory(cached: &CachedInode) -> Value {
    let first = cached.record();
    let mut records = Vec::new();
    for (shard, partition) in cached.other_partitions() {
        if let Some(partition) = partition {
            records.push((shard, partition.record()));
        }
    }
    records.push((first.number().shard(), first));
    records.sort_by_key(|(_, record)| record.partition);
    let mut partitions = Vec::new();
    for (shard, record) in records {
        partitions.push(json!({"index": record.partition, "shard": shard, "entries": record.entries}));
    }
    json!({"inode": first.number, "partitions": partitions})
}

fn describe_placement(Placement { policy, ranges, is_hand_set, is_settled, problem }: Placement) -> Value {
    let ranges =
        if (1..XATTR_VALUE_BYTES - MARGIN_BYTES).contains(&ranges.len()) { Some(ranges) } else { None };
    let problem = if problem.is_empty() { None } else { Some(problem) };
    json!({"policy": policy, "ranges": ranges, "handSet": is_hand_set, "settled": is_settled, "problem": problem})
}
