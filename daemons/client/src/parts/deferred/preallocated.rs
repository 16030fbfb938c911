//! The anonymous files to which deferred creates give names.

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::{Create, Inode, Xattr};

/// All that a new file's attributes and place depend on, of its create and of its directory.
#[derive(PartialEq)]
pub struct Template {
    /// The create, without its name.
    create: Create,
    directory_mode: u32,
    directory_gid: u32,
    directory_xattrs: Vec<Xattr>,
}

impl Template {
    pub fn new(create: &Create, directory: &Inode) -> Self {
        Self {
            create: Create { name: Bytes::new(), ..create.clone() },
            directory_mode: directory.mode,
            directory_gid: directory.gid,
            directory_xattrs: directory.xattrs.clone(),
        }
    }

    pub fn directory(&self) -> InodeNumber {
        self.create.directory()
    }
}

/// The preallocated inodes, which were all made from one template. It has a reference to each.
#[derive(Default)]
pub struct Preallocated {
    template: Option<Template>,
    /// The next to be used is last.
    inodes: Vec<InodeNumber>,
}

impl Preallocated {
    pub fn is_empty(&self) -> bool {
        self.inodes.is_empty()
    }

    /// Takes over a reference to each of the inodes, which are used in this order.
    pub fn fill(&mut self, template: Template, inodes: impl Iterator<Item = InodeNumber>) {
        debug_assert!(self.is_empty(), "the references to the last preallocated inodes would be lost");
        self.template = Some(template);
        self.inodes = inodes.collect();
        self.inodes.reverse();
    }

    /// The next inode, if it is just what a create of this template would make.
    pub fn next_for(&self, template: &Template) -> Option<InodeNumber> {
        if self.template.as_ref() == Some(template) { self.inodes.last().copied() } else { None }
    }

    /// Gives the next inode, and its reference, to the caller.
    pub fn take_next(&mut self) -> Option<InodeNumber> {
        self.inodes.pop()
    }

    /// Gives all the inodes, and their references, to the caller.
    pub fn take_all(&mut self) -> Vec<InodeNumber> {
        std::mem::take(self).inodes
    }
}
