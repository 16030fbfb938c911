//! The system calls that race, and how to make them on a real filesystem.

use std::fmt;
use std::path::Path;

use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

/// A path from the root of a round's tree, such as `a/x`.
pub type Place = &'static str;

/// What a call returns.
pub type Outcome = Result<(), Errno>;

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    File,
    Directory,
    Symlink,
}

/// The identity of an inode, which can be read back from wherever the inode has moved.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Inode {
    pub kind: Kind,
    /// A number that is unique in the round. It is the mode of a file or directory, and in octal the target
    /// of a symbolic link, which therefore dangles. Unlike an inode number, it is known in advance.
    pub label: u32,
}

/// The variety of a rename: what it does about a target that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Plain,
    NoReplace,
    Exchange,
}

/// A system call that changes names.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    /// An exclusive create, `mkdir` or `symlink`, by the inode's kind.
    Make(Place, Inode),
    Unlink(Place),
    Rmdir(Place),
    Link(Place, Place),
    Rename(Place, Place, Rename),
}

impl Call {
    /// Its paths, in the order in which Linux resolves them.
    pub fn places(self) -> Vec<Place> {
        match self {
            Self::Make(place, _) | Self::Unlink(place) | Self::Rmdir(place) => vec![place],
            Self::Link(from, to) | Self::Rename(from, to, _) => vec![from, to],
        }
    }

    pub fn perform(self, root: &Path) -> Outcome {
        match self {
            Self::Make(place, inode) => make(&root.join(place), inode),
            Self::Unlink(place) => fs::unlink(root.join(place)),
            Self::Rmdir(place) => fs::rmdir(root.join(place)),
            Self::Link(from, to) => fs::linkat(CWD, root.join(from), CWD, root.join(to), AtFlags::empty()),
            Self::Rename(from, to, variety) => {
                let flags = match variety {
                    Rename::Plain => RenameFlags::empty(),
                    Rename::NoReplace => RenameFlags::NOREPLACE,
                    Rename::Exchange => RenameFlags::EXCHANGE,
                };
                fs::renameat_with(CWD, root.join(from), CWD, root.join(to), flags)
            }
        }
    }
}

fn make(path: &Path, inode: Inode) -> Outcome {
    let mode = Mode::from_raw_mode(inode.label);
    let exclusive = OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY | OFlags::CLOEXEC;
    match inode.kind {
        Kind::File => fs::open(path, exclusive, mode).map(drop),
        Kind::Directory => fs::mkdir(path, mode),
        Kind::Symlink => fs::symlink(format!("{:o}", inode.label), path),
    }
}

impl fmt::Debug for Inode {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:?} {:03o}", self.kind, self.label)
    }
}
