//! A mount's *terms* are what it has agreed with its kernel. They hold for the mount's life, through every handover.

use cpfs_client::Client;
use cpfs_layout::InodeNumber;
use cpfs_layout::levels::{self, NEW_MOUNT_TERMS};
use fuser::{INodeNo, InitFlags};

/// The terms of a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terms {
    /// The terms of the first release, which can therefore take the mount over. Inode numbers are the full ones.
    /// The kernel sends no interrupts once that release has refused one.
    First,
    /// Short inode numbers, idmapping and file handles.
    Current,
}

impl Terms {
    /// Chooses the terms of a new mount that may be handed over. Until the feature level is raised, its
    /// successor may be of the first release.
    pub fn choose_and_record(client: &Client) -> Self {
        if !NEW_MOUNT_TERMS.is_in(client.feature_level()) {
            return Self::First;
        }
        client.record_terms(NEW_MOUNT_TERMS.level);
        Self::Current
    }

    /// The terms that a predecessor has recorded. It is `None` if a later release made the mount.
    pub fn recorded(client: &Client) -> Option<Self> {
        match client.recorded_terms() {
            levels::FIRST => Some(Self::First),
            level if level == NEW_MOUNT_TERMS.level => Some(Self::Current),
            _ => None,
        }
    }

    /// The flags to ask for, of those that the kernel offers. A successor thus agrees to the same ones.
    pub fn flags(self, offered: InitFlags) -> InitFlags {
        let needed = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK;
        let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        if self == Self::Current {
            wanted |= InitFlags::FUSE_ALLOW_IDMAP | InitFlags::FUSE_EXPORT_SUPPORT;
        }
        needed | (wanted & offered)
    }
}

/// The numbers by which the kernel and programs know inodes.
///
/// fuser gives an inode one number for both, so the kernel's node ID is `st_ino`. FUSE fixes the root's ID at 1.
/// No inode has that short number, since counters begin at 2.
#[derive(Clone, Copy)]
pub struct Numbering {
    pub terms: Terms,
    root: InodeNumber,
}

impl Numbering {
    pub fn new(terms: Terms, client: &Client) -> Self {
        Self { terms, root: InodeNumber(client.root()) }
    }

    /// The kernel's ID of an inode.
    pub fn node(self, inode: InodeNumber) -> INodeNo {
        if inode == self.root { INodeNo::ROOT } else { self.st_ino(inode) }
    }

    /// The number that programs see.
    pub fn st_ino(self, inode: InodeNumber) -> INodeNo {
        match self.terms {
            Terms::First => INodeNo(inode.0),
            Terms::Current if inode == self.root => INodeNo::ROOT,
            Terms::Current => INodeNo(inode.short()),
        }
    }

    /// A second ID for the same inode. `operations/stale_names.rs` says what it is for.
    pub fn twin(self, inode: InodeNumber) -> INodeNo {
        INodeNo(InodeNumber(self.st_ino(inode).0).alternate().0)
    }

    /// The full number of an inode that the kernel holds. Any other ID gives a number that the client refuses.
    pub fn inode(self, client: &Client, node: INodeNo) -> InodeNumber {
        if node == INodeNo::ROOT {
            return self.root;
        }
        InodeNumber(client.full_number(InodeNumber(node.0).short()).unwrap_or(node.0))
    }
}
