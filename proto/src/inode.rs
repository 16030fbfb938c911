//! Readings of the inode record that servers and clients must agree on.

use crate::{Inode, Written};

pub const PERMISSION_BITS: u32 = 0o7777;
pub const SETUID: u32 = 0o4000;
pub const SETGID: u32 = 0o2000;

/// The type bits of `st_mode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum FileKind {
    Fifo = 0o010_000,
    CharacterDevice = 0o020_000,
    Directory = 0o040_000,
    BlockDevice = 0o060_000,
    File = 0o100_000,
    Symlink = 0o120_000,
    Socket = 0o140_000,
}

impl FileKind {
    pub fn of_mode(mode: u32) -> Option<Self> {
        use FileKind::*;
        [File, Directory, Symlink, Fifo, CharacterDevice, BlockDevice, Socket]
            .into_iter()
            .find(|kind| *kind as u32 == mode & !PERMISSION_BITS)
    }
}

impl Inode {
    pub fn is(&self, kind: FileKind) -> bool {
        self.mode & !PERMISSION_BITS == kind as u32
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.iter().find(|xattr| xattr.name == name).map(|xattr| &xattr.value[..])
    }

    /// Brings the size and times up to date with a writer's progress.
    pub fn absorb(&mut self, written: &Written) {
        self.size = self.size.max(written.end);
        self.written_end = self.written_end.max(written.end);
        self.allocated = self.allocated.max(written.allocated);
        if written.mtime.is_some() {
            // Shared writers report in any order, and the last to write must win.
            self.mtime = if self.exclusive || self.mtime_set_at.is_some() {
                written.mtime
            } else {
                self.mtime.max(written.mtime)
            };
            self.mtime_set_at = None;
            self.ctime = self.ctime.max(written.mtime);
        }
    }
}
