//! Keeping the kernel's size of a file right for appends.
//!
//! The client puts an append at the file's true end. But the kernel sets the file offset from the size that it
//! last saw, and does not ask again. So it is made to ask when a lock is granted, which may guard any file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;

use crate::cache::Node;
use crate::{Client, State};

/// A size that takes longer to learn is that of a file whose writer has died.
const SIZE_TIME: Duration = Duration::from_secs(1);

impl Node {
    pub fn is_open_for_append(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| writer.handles > 0 && writer.appends)
    }
}

impl State {
    pub fn note_append(&mut self, inode: u64) {
        let Some(writer) = self.nodes.get_mut(&inode).and_then(|node| node.writer.as_mut()) else { return };
        // The kernel asks when it opens a file, but only a lease says that the answer still holds.
        if !std::mem::replace(&mut writer.appends, true) && self.leased(inode).is_none() {
            self.doubted_sizes.insert(inode);
        }
    }
}

impl Client {
    /// For a file that has just been opened with O_APPEND.
    pub fn note_append(&self, inode: u64) {
        self.state.lock().note_append(inode);
    }

    pub(crate) async fn refresh_sizes(self: &Arc<Self>) {
        // The kernel asks for one file after another, so it must not be given one that is stuck.
        let doubted: Vec<_> = {
            let state = self.state.lock();
            state.doubted_sizes.difference(&state.overdue_sizes).copied().collect()
        };
        join_all(doubted.into_iter().map(|inode| self.learn_size(inode))).await;
        let versions: BTreeMap<_, _> = {
            let state = self.state.lock();
            let doubted = state.doubted_sizes.difference(&state.overdue_sizes);
            doubted.filter_map(|inode| Some((*inode, state.nodes.get(inode)?.data_version))).collect()
        };
        if versions.is_empty() {
            return;
        }
        if timeout(SIZE_TIME, self.kernel.refresh_sizes(versions.keys().copied().collect())).await.is_err() {
            return;
        }
        let mut state = self.state.lock();
        for (inode, version) in versions {
            if state.leased(inode).is_some_and(|node| node.data_version == version) {
                state.doubted_sizes.remove(&inode);
            }
        }
    }

    /// Asks the server for a file's attributes. If it is slow to answer, the file is overdue until it has.
    async fn learn_size(self: &Arc<Self>, inode: u64) {
        let client = self.clone();
        let mut asking = Box::pin(async move {
            client.refresh(inode).await.ok();
            client.state.lock().overdue_sizes.remove(&inode);
        });
        if timeout(SIZE_TIME, &mut asking).await.is_err() {
            self.state.lock().overdue_sizes.insert(inode);
            self.spawn(asking);
        }
    }
}
