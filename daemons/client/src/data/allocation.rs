//! Asking the data servers how much space the files of a flush take.

use std::collections::BTreeMap;
use std::sync::Arc;

use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::files::CopyMap;
use cpfs_proto::SyncFiles;
use cpfs_proto::data_request::Operation;
use futures::FutureExt;
use futures::future::join_all;
use tokio_util::sync::CancellationToken;

use super::copies::on_copies;
use super::write_mutex::WriteGuard;
use crate::mount::Mount;
use crate::parts::write_back::Targets;

/// The bytes that each file takes.
type Allocated = BTreeMap<InodeNumber, u64>;

/// A file whose space is to be counted.
struct File {
    targets: Arc<Targets>,
    /// Cancelled if its lease is lost, after which the count is of no use.
    lost: CancellationToken,
}

/// The space under the largest current copy of each of some files, whose writes have all completed. Each group is
/// asked once, about all of them.
pub async fn count_allocated(mount: &Mount, guards: &[&WriteGuard]) -> Allocated {
    let files = files_to_count(mount, guards);
    let mut by_group = BTreeMap::<GroupId, Vec<InodeNumber>>::new();
    for copy in files.iter().flat_map(|file| file.targets.copies()) {
        for group in copy.map.groups() {
            by_group.entry(*group).or_default().push(copy.map.inode());
        }
    }
    let mut asking = BTreeMap::new();
    for (group, inodes) in by_group {
        asking.insert(group, ask_group(mount, group, inodes).boxed().shared());
    }
    let count_copy = |copy: &CopyMap| {
        let answers: Vec<_> =
            copy.map.groups().iter().filter_map(|group| asking.get(group).cloned()).collect();
        let stored_as = copy.map.inode();
        let is_current = copy.is_current();
        join_all(answers).map(move |answers| {
            let by_group = answers.iter().filter_map(|answer| answer.get(&stored_as).copied());
            Ok(if is_current { by_group.fold(0, u64::saturating_add) } else { 0 })
        })
    };
    let mut counts = Vec::with_capacity(files.len());
    for file in &files {
        counts.push(file.lost.run_until_cancelled(on_copies(mount, &file.targets, count_copy)));
    }
    let counts = join_all(counts).await;
    let mut allocated = Allocated::new();
    for (file, count) in files.iter().zip(counts) {
        let bytes = match count {
            Some(Ok(by_copy)) => by_copy.into_iter().map(|(_, bytes)| bytes).max().unwrap_or(0),
            Some(Err(_)) | None => 0,
        };
        allocated.insert(file.targets.inode(), bytes);
    }
    allocated
}

fn files_to_count(mount: &Mount, guards: &[&WriteGuard]) -> Vec<File> {
    let state = mount.state();
    let leases = guards.iter().filter_map(|guard| state.write_back.lease(guard.inode()));
    let written = leases.filter(|lease| lease.is_usable() && lease.written().end > 0);
    written.map(|lease| File { targets: lease.targets().clone(), lost: lease.loss() }).collect()
}

async fn ask_group(mount: &Mount, group: GroupId, inodes: Vec<InodeNumber>) -> Arc<Allocated> {
    let request = SyncFiles { inodes: inodes.iter().map(|inode| inode.0).collect(), has_fresh: false };
    let mut allocated = Allocated::new();
    match mount.links.ask_all(group, Operation::Sync(request)).await {
        Ok(answers) => {
            for reply in answers.replies() {
                for (inode, bytes) in inodes.iter().zip(&reply.allocated) {
                    let total = allocated.entry(*inode).or_default();
                    *total = total.saturating_add(*bytes);
                }
            }
        }
        // The bytes are durable by now, so only the count of them suffers.
        Err(error) => tracing::error!(%error, "space was not counted"),
    }
    Arc::new(allocated)
}
