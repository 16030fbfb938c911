//! The errors that the client's users see.

use cpfs_net::transport::BadAddress;
use rustix::io::Errno;

/// The result of a filesystem call.
pub type Result<T = ()> = std::result::Result<T, Errno>;

/// Why a client could not start, or could not stop cleanly.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error("cannot open volume {0:?}: {1}")]
    Open(String, String),
    #[error(
        "{0} files had writes that did not reach their data servers; check those files once the cluster is back"
    )]
    Unsent(usize),
    /// The handover log cannot be read.
    #[error("cannot use the last client's trail: {0}")]
    Trail(#[from] std::io::Error),
}
