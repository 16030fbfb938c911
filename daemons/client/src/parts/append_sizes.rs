//! The files whose size the kernel may have wrong for an append.
//!
//! The client puts an append at the file's true end. But the kernel sets the file offset from the size that it
//! last saw, and does not ask again. So it is made to ask when a lock is granted, which may guard any file.

use std::collections::BTreeSet;

use cpfs_layout::InodeNumber;

/// The files that are open for appending, and whose size the kernel must ask for after the next lock.
#[derive(Default)]
pub struct AppendSizes {
    doubted: BTreeSet<InodeNumber>,
    /// The files whose size the server has been asked for, and is slow to give. No lock waits for them.
    overdue: BTreeSet<InodeNumber>,
}

impl AppendSizes {
    pub fn doubt(&mut self, inode: InodeNumber) {
        self.doubted.insert(inode);
    }

    /// The kernel has the file's size, or has no more use for it.
    pub fn stop_doubting(&mut self, inode: InodeNumber) {
        self.doubted.remove(&inode);
    }

    pub fn note_overdue(&mut self, inode: InodeNumber) {
        self.overdue.insert(inode);
    }

    pub fn note_answered(&mut self, inode: InodeNumber) {
        self.overdue.remove(&inode);
    }

    /// The kernel asks for one file after another, so it must not be given one that is stuck.
    pub fn to_refresh(&self) -> impl Iterator<Item = InodeNumber> {
        self.doubted.difference(&self.overdue).copied()
    }
}
