//! What keeps a replica from going on with its files as they are.

use std::io;
use std::sync::{Arc, OnceLock};

use cpfs_disk::is_full;

/// A fault of a replica's files or disk. Each kind has its own remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trouble {
    /// A file does not hold what was written to it. The replica is rebuilt from its peers.
    #[error("{0}")]
    Damaged(String),
    /// The files are sound, and a peer has shown that they lack what they once had. The replica is rebuilt too.
    #[error("{0}")]
    Outdated(String),
    /// A write found no room, even in the reserve. The replica waits for room.
    #[error("{0}")]
    Full(String),
    /// The disk refused a call for another reason. The server stops.
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        if let Some(trouble) = error.get_ref().and_then(|cause| cause.downcast_ref::<Self>()) {
            trouble.clone()
        } else if is_full(&error) {
            Self::Full(error.to_string())
        } else {
            Self::Failed(error.to_string())
        }
    }
}

impl From<Trouble> for io::Error {
    fn from(trouble: Trouble) -> Self {
        Self::other(trouble)
    }
}

/// A shared record of the first trouble that was met. It is never cleared.
#[derive(Clone, Default)]
pub struct Alarm(Arc<OnceLock<Trouble>>);

impl Alarm {
    /// Returns the first trouble, which may be an earlier one.
    pub fn raise(&self, trouble: impl Into<Trouble>) -> Trouble {
        self.0.get_or_init(|| trouble.into()).clone()
    }

    /// Fails once the alarm has been raised.
    pub fn check(&self) -> Result<(), Trouble> {
        match self.0.get() {
            Some(trouble) => Err(trouble.clone()),
            None => Ok(()),
        }
    }
}
