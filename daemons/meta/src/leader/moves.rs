//! The state that the tasks which copy file data share.

use std::collections::BTreeSet;

use cpfs_layout::InodeNumber;
use parking_lot::Mutex;

use super::throttle::Throttle;

/// This shard's limits on copying, and the files that are being moved or caught up.
#[derive(Default)]
pub struct Moves {
    move_throttle: Throttle,
    catch_up_throttle: Throttle,
    /// One task works on each of these files.
    busy: Mutex<BTreeSet<InodeNumber>>,
}

impl Moves {
    pub fn move_throttle(&self) -> &Throttle {
        &self.move_throttle
    }

    pub fn catch_up_throttle(&self) -> &Throttle {
        &self.catch_up_throttle
    }

    /// Returns false if another task is working on the file. Otherwise the caller must [`Self::release`] it.
    pub fn try_acquire(&self, inode: InodeNumber) -> bool {
        self.busy.lock().insert(inode)
    }

    pub fn release(&self, inode: InodeNumber) {
        let was_busy = self.busy.lock().remove(&inode);
        debug_assert!(was_busy, "only the task that acquired a file releases it");
    }
}
