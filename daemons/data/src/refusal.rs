//! Why one request fails while the server carries on.

use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Part;
use cpfs_proto::Refusal;

#[derive(Debug, thiserror::Error)]
pub enum Refused {
    #[error("{0}")]
    Later(String),
    #[error("the lease on inode {0} has passed to another writer")]
    Fenced(InodeNumber),
    #[error("there is no space left")]
    NoSpace,
    #[error("{1:?} block {2} of inode {0} does not match its checksum")]
    BadBlock(InodeNumber, Part, u64),
    #[error("the checksum file of inode {0} has a damaged or newer header")]
    BadHeader(InodeNumber),
    #[error("disk error: {0}")]
    Disk(#[from] io::Error),
    #[error("bad request: {0}")]
    Invalid(&'static str),
}

impl Refused {
    pub fn code(&self) -> Refusal {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Later(_) => Refusal::Retry,
            Self::Fenced(_) => Refusal::Fenced,
            Self::NoSpace => Refusal::NoSpace,
            Self::Disk(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => Refusal::NoSpace,
            Self::BadBlock(..) | Self::BadHeader(_) | Self::Disk(_) => Refusal::Damaged,
            Self::Invalid(_) => Refusal::Invalid,
        }
    }
}

pub fn require(holds: bool, complaint: &'static str) -> Result<(), Refused> {
    if holds { Ok(()) } else { Err(Refused::Invalid(complaint)) }
}
