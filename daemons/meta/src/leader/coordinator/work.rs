//! The work that the coordinator hands to tasks.

use cpfs_proto::{Inode, Transaction};

/// A group, and which of its two numbers a file has there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub group: u32,
    pub is_alternate: bool,
}

pub enum Job {
    /// Finds out what a lost writer left.
    Recover(Inode),
    /// Zeroes the inode's `clearing`.
    Clear(Inode),
    Remove {
        places: Vec<Place>,
        inodes: Vec<u64>,
    },
}

/// A mutation that needs a transaction.
pub struct Order {
    /// Without its parts.
    pub transaction: Transaction,
    /// For a new directory.
    pub home: u32,
    pub bucket: u32,
}
