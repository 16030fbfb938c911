//! Reading the records that the cache cannot be trusted for.

use std::collections::BTreeSet;

use cpfs_layout::InodeNumber;
use cpfs_proto::request::Operation;
use futures::future::join_all;

use super::requests::request;
use crate::failure::Fallible;
use crate::mount::Mount;

/// Reads an inode's record, unless it is leased.
pub async fn refresh(mount: &Mount, inode: InodeNumber) -> Fallible {
    if mount.state().leased(inode).is_none() {
        request(mount, Operation::GetAttributes(inode.0)).await?;
    }
    Ok(())
}

/// Reads once the record of each of a directory's other partitions that is not leased. A record that is missing has
/// been removed with its directory.
pub async fn refresh_partitions(mount: &Mount, inode: InodeNumber) {
    let mut asked = BTreeSet::new();
    loop {
        let mut replies = Vec::new();
        {
            let mut state = mount.state();
            for shard in state.unleased_partitions(inode) {
                if asked.insert(shard) {
                    replies.push(state.send_to(shard, Operation::GetAttributes(inode.0)));
                }
            }
        }
        if replies.is_empty() {
            return;
        }
        // These records may tell of further splits.
        join_all(replies).await;
    }
}
