//! Why the leader could not do what an administrator, a client or another server asked.

use std::io;

use cpfs_proto::MissingField;
use tonic::{Code, Status};

/// A failed call or task. Its text is for the caller to read, and its variant decides the gRPC code.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// This server cannot answer now. The caller should try the others, and then this one again.
    #[error("{0}")]
    Unavailable(String),
    /// The work began and was cut short. It can be begun again.
    #[error("{0}")]
    Interrupted(String),
    /// The cluster's state does not allow it.
    #[error("{0}")]
    Refused(String),
    /// The request makes no sense in any state.
    #[error("{0}")]
    Invalid(String),
    /// What the request names does not exist.
    #[error("{0}")]
    NotFound(String),
    /// What the request would create exists already.
    #[error("{0}")]
    Exists(String),
    /// The caller has no right to it.
    #[error("{0}")]
    Denied(String),
    /// A limit has been reached.
    #[error("{0}")]
    Exhausted(String),
    /// Another server's answer did not come in time.
    #[error("{0}")]
    TimedOut(String),
    /// The request is of a later release.
    #[error("{0}")]
    Unsupported(String),
    /// The store cannot be read, and asking again will not help.
    #[error("{0}")]
    Damaged(String),
    /// A read or a write on this server failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Another server's refusal, or the failure of a call to it. It is passed on as it came.
    #[error("{}", .0.message())]
    Peer(#[from] Status),
}

impl Failure {
    /// A standby's answer to whatever needs the active server.
    pub fn not_active() -> Self {
        Self::Unavailable("it is not the active server".to_owned())
    }

    /// The answer to a call whose term ended while it ran.
    pub fn no_longer_active() -> Self {
        Self::Unavailable("it is no longer the active server".to_owned())
    }

    /// Whether a store cannot be read: this server's own, or that of the peer which answered.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Damaged(_) => true,
            Self::Peer(status) => status.code() == Code::DataLoss,
            _ => false,
        }
    }
}

impl From<MissingField> for Failure {
    fn from(missing: MissingField) -> Self {
        Self::Invalid(missing.to_string())
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unavailable(reason) => Self::unavailable(reason),
            Failure::Interrupted(reason) => Self::aborted(reason),
            Failure::Refused(reason) => Self::failed_precondition(reason),
            Failure::Invalid(reason) => Self::invalid_argument(reason),
            Failure::NotFound(reason) => Self::not_found(reason),
            Failure::Exists(reason) => Self::already_exists(reason),
            Failure::Denied(reason) => Self::permission_denied(reason),
            Failure::Exhausted(reason) => Self::resource_exhausted(reason),
            Failure::TimedOut(reason) => Self::deadline_exceeded(reason),
            Failure::Unsupported(reason) => Self::unimplemented(reason),
            Failure::Damaged(reason) => Self::data_loss(reason),
            Failure::Io(error) => error.into(),
            Failure::Peer(status) => status,
        }
    }
}
