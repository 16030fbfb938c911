//! Keeping the kernel's size of a file right for appends.
//!
//! The client puts an append at the file's true end. But the kernel sets the file offset from the size that it
//! last saw, and does not ask again. So it is made to ask when a lock is granted, which may guard any file.

use std::collections::BTreeMap;

use crate::cache::Node;
use crate::{Client, State};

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

    pub(crate) async fn refresh_sizes(&self) {
        let versions: BTreeMap<_, _> = {
            let state = self.state.lock();
            let doubted = state.doubted_sizes.iter();
            doubted.filter_map(|inode| Some((*inode, state.nodes.get(inode)?.data_version))).collect()
        };
        if versions.is_empty() {
            return;
        }
        self.kernel.refresh_sizes(versions.keys().copied().collect()).await;
        let mut state = self.state.lock();
        for (inode, version) in versions {
            if state.leased(inode).is_some_and(|node| node.data_version == version) {
                state.doubted_sizes.remove(&inode);
            }
        }
    }
}
