//! The stamps that writes carry.

use cpfs_layout::InodeNumber;

use crate::WriteStamp;

impl WriteStamp {
    /// The stamp of a server that writes to a file itself. It says nothing of the file's end or time.
    pub fn of_server(inode: InodeNumber, lease_generation: u64) -> Self {
        Self { inode: inode.0, lease_generation, exclusive: true, end: 0, mtime: None }
    }

    /// The same stamp for one copy of its file. A copy may be kept under the inode's alternate number.
    pub fn stored_as(self, inode: InodeNumber) -> Self {
        Self { inode: inode.0, ..self }
    }
}
