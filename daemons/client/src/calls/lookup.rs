//! Looking a name up, and the names after it if a program is going through a listing.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::limits::NAME_BYTES;
use cpfs_layout::{InodeNumber, names};
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Entry, Reply};
use futures::future::join_all;
use rustix::io::Errno;
use tokio::time::timeout;

use crate::failure::{Failure, Fallible};
use crate::metadata::{refresh_partitions, request, request_with_retries};
use crate::mount::Mount;
use crate::parts::cache::KnownName;
use crate::state::Found;

/// The lookup that begins a batch waits this long for the rest, or the next ones would be asked twice. It holds the
/// directory meanwhile, so this must be less than an invalidation waits for a call.
const BATCH_TIMEOUT: Duration = Duration::from_millis(5);

pub async fn lookup(mount: &Arc<Mount>, directory: InodeNumber, name: &Bytes) -> Fallible<Found> {
    if name.len() > NAME_BYTES {
        return Err(Failure::new(Errno::NAMETOOLONG, "the name is too long"));
    }
    if let Some(found) = mount.state().lookup_cached(directory, name) {
        return found;
    }
    let mut missing = None;
    loop {
        let reply = ask_for_name(mount, directory, name).await?;
        let found = match take_found(mount, &reply, directory, name).await {
            Ok(found) => found,
            // The inode was removed between the two requests, and the name may lead to another by now.
            Err(failure) if failure.is(Errno::NOENT) && missing != reply.answer => {
                missing = reply.answer;
                continue;
            }
            Err(failure) => return Err(failure),
        };
        if found.name_lifetime.is_zero() && has_lost_name(mount, &reply, directory, name).await {
            mount.state().forget(InodeNumber(found.attributes.inode), 1);
            continue;
        }
        look_ahead(mount, directory, name).await;
        return Ok(found);
    }
}

/// An entry that has a name, and says nothing of what that leads to.
pub(super) fn bare_entry(directory: InodeNumber, name: Bytes) -> Entry {
    Entry { directory: directory.0, name, inode: 0 }
}

async fn ask_for_name(mount: &Mount, directory: InodeNumber, name: &Bytes) -> Fallible<Reply> {
    request_with_retries(mount, |_| Operation::Lookup(bare_entry(directory, name.clone()))).await
}

/// Whether a name has changed between its shard's reply and the holding of its inode on another shard. Nobody would
/// then tell the kernel, which may be about to rename it.
async fn has_lost_name(mount: &Mount, reply: &Reply, directory: InodeNumber, name: &Bytes) -> bool {
    if !matches!(reply.answer, Some(Answer::Elsewhere(_))) {
        return false;
    }
    let Ok(again) = ask_for_name(mount, directory, name).await else { return true };
    mount.state().release_each(again.handed_out());
    again.answer != reply.answer
}

/// Hands out the inode that a reply says a name leads to. An inode that is not on its name's shard must be asked
/// for on its own.
pub(super) async fn take_found(
    mount: &Mount,
    reply: &Reply,
    directory: InodeNumber,
    name: &[u8],
) -> Fallible<Found> {
    let inode;
    let is_named;
    if let Some(Answer::Elsewhere(elsewhere)) = reply.answer {
        inode = match request(mount, Operation::Hold(elsewhere)).await {
            Ok(held) => handed_out_by(&held)?,
            Err(failure) if failure.is(Errno::STALE) => return Err(failure.shown_as(Errno::NOENT)),
            Err(failure) => return Err(failure),
        };
        // If the name went before the inode was held, only the end of the directory's lease says so.
        is_named = mount.state().find_name(directory, name) == Some(KnownName::Present(inode));
    } else {
        inode = handed_out_by(reply)?;
        // By the time that a reply is sent, another client may have moved what it made.
        is_named = reply.names.iter().any(|entry| entry.inode() == Some(inode));
    }
    refresh_partitions(mount, inode).await;
    mount.state().hand_out(inode, is_named)
}

pub(super) fn handed_out_by(reply: &Reply) -> Fallible<InodeNumber> {
    reply.handed_out().ok_or(Failure::new(Errno::STALE, "the metadata service handed out no inode"))
}

/// Notes a miss, and looks up the next batch if that is due. `parts::prefetch` defines the terms.
async fn look_ahead(mount: &Arc<Mount>, directory: InodeNumber, name: &[u8]) {
    let mut lookups = Vec::new();
    {
        let mut state = mount.state();
        if !state.deferred.is_empty() {
            return;
        }
        let cookie = names::cookie(state.cache.name_hash(name));
        for next in state.prefetch.note_miss(directory, cookie) {
            lookups.push(state.send(Operation::Lookup(bare_entry(directory, next))));
        }
    }
    if lookups.is_empty() {
        return;
    }
    let mount = mount.clone();
    let batch = tokio::spawn(async move {
        let replies = join_all(lookups).await;
        let inodes = replies.iter().flatten().filter_map(Reply::handed_out).collect();
        let mut state = mount.state();
        state.prefetch.add_batch(inodes);
        state.prune_prefetched();
    });
    timeout(BATCH_TIMEOUT, batch).await.ok();
}
