//! Making the kernel ask for the sizes of files that are open for appending. `parts::append_sizes` says why.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use futures::future::join_all;
use tokio::time::timeout;

use crate::metadata::refresh;
use crate::mount::Mount;

/// A size that takes longer to learn is that of a file whose writer has died.
const SIZE_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn refresh_sizes(mount: &Arc<Mount>) {
    // The client learns them first, to find those that are overdue.
    let doubted: Vec<_> = mount.state().append_sizes.to_refresh().collect();
    join_all(doubted.into_iter().map(|inode| learn_size(mount, inode))).await;
    let mut versions = BTreeMap::new();
    {
        let state = mount.state();
        for inode in state.append_sizes.to_refresh() {
            if let Some(cached) = state.cache.get(inode) {
                versions.insert(inode, cached.data_version());
            }
        }
    }
    if versions.is_empty() {
        return;
    }
    let inodes = versions.keys().map(|inode| inode.0).collect();
    if timeout(SIZE_TIMEOUT, mount.kernel.refresh_sizes(inodes)).await.is_err() {
        return;
    }
    let mut state = mount.state();
    for (inode, version) in versions {
        if state.leased(inode).is_some_and(|cached| cached.data_version() == version) {
            state.append_sizes.stop_doubting(inode);
        }
    }
}

/// Asks the server for a file's record. If the server is slow to answer, the file is overdue until it has.
async fn learn_size(mount: &Arc<Mount>, inode: InodeNumber) {
    let own_mount = mount.clone();
    let mut asking = Box::pin(async move {
        refresh(&own_mount, inode).await.ok();
        own_mount.state().append_sizes.note_answered(inode);
    });
    if timeout(SIZE_TIMEOUT, &mut asking).await.is_err() {
        tracing::debug!(%inode, "a lock stops waiting for the size of a file");
        mount.state().append_sizes.note_overdue(inode);
        mount.spawn(asking);
    }
}
