//! Why a command or a client's request is not carried out.

use std::io;

use cpfs_proto::{MissingField, Retry};
use rustix::io::Errno;

use crate::failure::Failure;

/// A command's or a request's error. Each `String` is the reason, if an administrator will read it.
#[derive(Debug)]
pub enum Fault {
    /// It is refused, with any errno but EAGAIN.
    Refused(Errno, String),
    /// It is refused for now, with EAGAIN.
    Retry(Retry, String),
    /// The store cannot be read.
    Disk(io::Error),
}

impl Fault {
    pub fn refused(errno: Errno, reason: &str) -> Self {
        Self::Refused(errno, reason.to_owned())
    }

    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused(errno, _) => *errno,
            Self::Retry(..) => Errno::AGAIN,
            Self::Disk(_) => Errno::IO,
        }
    }
}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno, String::new())
    }
}

impl From<Retry> for Fault {
    fn from(retry: Retry) -> Self {
        Self::Retry(retry, String::new())
    }
}

impl From<MissingField> for Fault {
    fn from(missing: MissingField) -> Self {
        Self::Refused(Errno::INVAL, missing.to_string())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(Errno::NOENT, reason) => Self::NotFound(reason),
            Fault::Refused(Errno::EXIST, reason) => Self::Exists(reason),
            Fault::Refused(Errno::INVAL, reason) => Self::Invalid(reason),
            Fault::Refused(_, reason) | Fault::Retry(_, reason) => Self::Refused(reason),
            Fault::Disk(error) => Self::Damaged(format!("cannot read the metadata store: {error}")),
        }
    }
}

/// The result of a command, or of reading the rows for a request.
pub type Result<T = ()> = std::result::Result<T, Fault>;

/// Fails with `fault`, an errno or a [`Retry`], unless the condition holds.
pub fn require(condition: bool, fault: impl Into<Fault>) -> Result {
    if condition { Ok(()) } else { Err(fault.into()) }
}
