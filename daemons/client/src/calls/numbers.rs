//! Reaching an inode by its number rather than by a name, as a file handle does.

use cpfs_layout::InodeNumber;
use cpfs_layout::levels::FINDING_INODES;
use cpfs_layout::limits::BUCKETS_PER_SEARCH;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{FileKind, FindInode};
use rustix::io::Errno;

use super::lookup::handed_out_by;
use crate::failure::{Failure, Fallible};
use crate::metadata::{refresh, refresh_partitions, request};
use crate::mount::Mount;
use crate::state::Found;

const NO_SUCH_INODE: Failure = Failure::new(Errno::STALE, "no inode is known to have the number");

/// Searches the buckets of the number's shard, unless the inode is held.
pub async fn find_full_number(mount: &Mount, short_number: u64) -> Fallible<InodeNumber> {
    if let Some(inode) = mount.state().cache.full_number(short_number) {
        return Ok(inode);
    }
    let in_first_bucket = InodeNumber(short_number);
    if in_first_bucket.short() != short_number || !FINDING_INODES.is_in(mount.feature_level()) {
        return Err(NO_SUCH_INODE);
    }
    require_known_shard(mount, in_first_bucket)?;
    for first_bucket in (0..InodeNumber::BUCKETS).step_by(BUCKETS_PER_SEARCH as usize) {
        let outcome = request(mount, Operation::FindInode(FindInode { short_number, first_bucket })).await;
        match outcome.map(|reply| reply.answer) {
            Ok(Some(Answer::Elsewhere(inode))) => return Ok(InodeNumber(inode)),
            Ok(_) => return Err(Failure::wrong_answer()),
            Err(failure) if failure.is(Errno::NOENT) => {}
            Err(failure) => return Err(failure),
        }
    }
    Err(NO_SUCH_INODE)
}

pub async fn hold(mount: &Mount, inode: InodeNumber) -> Fallible<Found> {
    require_known_shard(mount, inode)?;
    let inode = handed_out_by(&request(mount, Operation::Hold(inode.0)).await?)?;
    refresh_partitions(mount, inode).await;
    mount.state().hand_out(inode, false)
}

pub async fn hold_parent(mount: &Mount, directory: InodeNumber) -> Fallible<Found> {
    refresh(mount, directory).await?;
    let parent = {
        let state = mount.state();
        let record = state.cache.present(directory)?.record();
        if !record.is(FileKind::Directory) {
            return Err(Failure::new(Errno::NOTDIR, "only a directory knows its parent"));
        }
        // If the record names no parent, the server refuses the number 0.
        InodeNumber(record.parent)
    };
    hold(mount, if directory == mount.root { directory } else { parent }).await
}

/// A request to a shard that does not exist would wait for ever.
fn require_known_shard(mount: &Mount, inode: InodeNumber) -> Fallible {
    if mount.servers.lock().contains_key(&inode.shard()) { Ok(()) } else { Err(NO_SUCH_INODE) }
}
