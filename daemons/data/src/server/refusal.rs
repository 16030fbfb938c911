//! Why a request is not carried out.

use std::io;
use std::ops::Range;

use cpfs_layout::stripe::Part;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::Refusal;

/// A list of bands, in pieces that each lie within one stripe.
pub type Runs = Vec<Range<u64>>;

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
    #[error("the checksum file of inode {0} has a damaged header")]
    BadHeader(InodeNumber),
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
            Self::BadBlock(..) | Self::BadHeader(_) => Refusal::Damaged,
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
    /// The XOR of the data in these bands, but for one role's.
    Reconstruction { inode: InodeNumber, runs: Runs, left_out: Role },
}

/// Anything that keeps a request from being served at this try.
pub enum Obstacle {
    Refused(Refused),
    Needs(Need),
    /// The disk has failed. The server must stop, and its group goes on without it.
    Disk(io::Error),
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

impl From<io::Error> for Obstacle {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

/// The outcome of one try at a request, or at a step of one.
pub type Served<T = ()> = Result<T, Obstacle>;

/// Refuses a request as invalid unless a condition holds.
pub fn require(holds: bool, complaint: &'static str) -> Result<(), Refused> {
    if holds { Ok(()) } else { Err(Refused::Invalid(complaint)) }
}
