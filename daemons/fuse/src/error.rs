//! The errors that end a mount. A single call fails with an errno instead.

use std::io;
use std::path::PathBuf;

/// The reason why a mount could not be made, or has ended badly.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot mount on {0:?}: {1}; name an existing directory that is not a CPFS mount already")]
    MountPoint(PathBuf, io::Error),
    #[error(
        "cannot mount on {0:?}: {1}; it needs /dev/fuse, and either root or fusermount3 with \
         user_allow_other in /etc/fuse.conf"
    )]
    Mount(PathBuf, String),
    #[error("the mount on {0:?} has failed: {1}; mount it again")]
    Failed(PathBuf, io::Error),
    #[error("cannot use the state directory {0:?}: {1}; each mount needs an existing one of its own")]
    StateDir(PathBuf, io::Error),
    #[error(transparent)]
    Client(#[from] cpfs_client::Error),
}
