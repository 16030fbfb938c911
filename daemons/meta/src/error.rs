//! Why a metadata server does not start, or stops.

use std::io;
use std::path::PathBuf;

use cpfs_disk::DirectoryError;
use cpfs_net::runtime::socket::ListenError;
use cpfs_net::transport::BadAddress;

/// An error that ends a metadata server. Its text tells the administrator what to do.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} peers are named; a shard has 1, 3 or 5 replicas, this one among them")]
    PeerCount(usize),
    #[error("there is no replica {0} among {1} peers; replicas count from 0")]
    Replica(u32, usize),
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error("this shard has {0} replicas, and cannot shrink; name at least that many peers")]
    OtherCount(usize),
    #[error("the peer at {0} is replica {1} of {2}; give every replica the same peers in the same order")]
    OtherPeer(String, u32, u32),
    #[error(
        "the disk at {0:?} has failed: {1}; repair it and start again. Replace it only if the shard has other replicas, and `cpfs status` shows them all up"
    )]
    Disk(PathBuf, io::Error),
    #[error(
        "{0:?} is damaged: {1}; the shard has no other replica to rebuild it from, so keep the directory, and restore a backup into another with `cpfs restore`"
    )]
    Damaged(PathBuf, String),
    #[error("replication has stopped: {0}; check this server's disk, and start it again")]
    Raft(String),
}

impl Error {
    /// Puts openraft's message, which may have several lines, on one.
    pub(crate) fn raft(cause: impl ToString) -> Self {
        Self::Raft(cause.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
    }
}
