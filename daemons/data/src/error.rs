//! How a data server fails as a whole. `server::refusal` has the ways in which one request does.

use std::io;
use std::path::PathBuf;

use cpfs_disk::DirectoryError;
use cpfs_net::runtime::socket::ListenError;
use cpfs_net::transport::BadAddress;

/// The reason that a data server could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no role {0}; a group's roles count from 0, and none has more than 15")]
    Role(u32),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error("the metadata service refuses {0:?}: {1}")]
    Refused(PathBuf, String),
    #[error(
        "the disk at {0:?} has failed: {1}; repair it and start again; a new disk can be rebuilt only if `cpfs status` shows that the group has not already lost all that it can"
    )]
    Disk(PathBuf, io::Error),
    /// The disk is sound, and holds something that this program cannot use.
    #[error("cannot use {0:?}: {1}")]
    Unsupported(PathBuf, io::Error),
}
