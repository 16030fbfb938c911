//! Why a request is not carried out.

use cpfs_layout::stripe::Part;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::Refusal;

use crate::replication::{FileRuns, Runs};
use crate::storage::Blocked;

/// The reason that a request fails. The server carries on.
#[derive(Debug, thiserror::Error)]
pub enum Refused {
    /// The caller should try again.
    #[error("{0}")]
    Later(String),
    #[error("the lease on inode {0} has passed to another writer")]
    Fenced(InodeNumber),
    #[error("there is no space left")]
    NoSpace,
    #[error("{1:?} block {2} of inode {0} is damaged, and the rest of its stripe cannot restore it")]
    BadBlock(InodeNumber, Part, u64),
    #[error("inode {0} has a damaged header")]
    BadHeader(InodeNumber),
    #[error("stripe {1} of inode {0} disagrees with its parity, and every block matches its checksum")]
    Disagreement(InodeNumber, u64),
    #[error("bad request: {0}")]
    Invalid(&'static str),
    #[error("denied: {0}")]
    Denied(&'static str),
}

impl Refused {
    pub fn code(&self) -> Refusal {
        match self {
            Self::Later(_) => Refusal::Retry,
            Self::Fenced(_) => Refusal::Fenced,
            Self::NoSpace => Refusal::NoSpace,
            Self::BadBlock(..) | Self::BadHeader(_) | Self::Disagreement(..) => Refusal::Damaged,
            Self::Invalid(_) => Refusal::Invalid,
            Self::Denied(_) => Refusal::Denied,
        }
    }
}

/// A thing that must be fetched from the siblings before the request is tried again.
#[derive(Debug)]
pub enum Need {
    /// The file's header, which is damaged or has not been rebuilt yet.
    Header(InodeNumber),
    /// Bands that have not been rebuilt yet.
    Missing(InodeNumber, Runs),
    /// Bands whose blocks here fail their checksums.
    Damaged(InodeNumber, Runs),
    /// The siblings' columns of these bands, but for one role's.
    Reconstruction { files: Vec<FileRuns>, left_out: Role, breadth: Breadth },
}

/// How many of the siblings' columns are wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breadth {
    /// Enough to decode, together with this server's parity.
    WithOwn,
    /// Enough to decode without that.
    WithoutOwn,
    All,
}

/// Anything that keeps a request from being served at this try.
pub enum Obstacle {
    Refused(Refused),
    Needs(Need),
    /// It waits for this server's own disk.
    Blocked,
}

impl From<Refused> for Obstacle {
    fn from(refused: Refused) -> Self {
        Self::Refused(refused)
    }
}

impl From<Need> for Obstacle {
    fn from(need: Need) -> Self {
        Self::Needs(need)
    }
}

impl From<Blocked> for Obstacle {
    fn from(_: Blocked) -> Self {
        Self::Blocked
    }
}

/// The outcome of one try at a request, or at a step of one.
pub type Served<T = ()> = Result<T, Obstacle>;

/// Refuses a request as invalid unless a condition holds.
pub fn require(holds: bool, complaint: &'static str) -> Result<(), Refused> {
    if holds { Ok(()) } else { Err(Refused::Invalid(complaint)) }
}

/// Takes every step, even after one is blocked, so that all their loads are run together.
pub fn all<T>(steps: impl Iterator<Item = Served<T>>) -> Served<Vec<T>> {
    let mut values = Vec::new();
    let mut is_blocked = false;
    for step in steps {
        match step {
            Ok(value) => values.push(value),
            Err(Obstacle::Blocked) => is_blocked = true,
            Err(obstacle) => return Err(obstacle),
        }
    }
    if is_blocked { Err(Obstacle::Blocked) } else { Ok(values) }
}
