//! Why a clone is not there.
//!
//! After ABORTED and UNAVAILABLE the provisioner keeps calling, even if the claim is deleted. After any
//! other code it takes there to be no volume.

use bytes::Bytes;
use cpfs_client::Errno;
use tonic::Code;

use crate::volume_id::VolumeId;

/// Why a clone is not ready, or cannot be made.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CloneError {
    #[error("the clone is still being made; {files} files and {bytes} bytes have been copied")]
    InProgress { files: u64, bytes: u64 },
    #[error("another controller is making the clone, or was until a moment ago")]
    Locked,
    #[error("{0} exists, and is not the clone that was asked for; choose another name")]
    Taken(VolumeId),
    #[error("{0} is itself an unfinished clone; wait for its claim to be bound")]
    UnfinishedSource(VolumeId),
    #[error("the clone's size is {quota_bytes} bytes, but must be at least its source's {least_bytes}")]
    TooSmall { quota_bytes: u64, least_bytes: u64 },
    #[error("the source holds {used_bytes} bytes, and the cluster has room for {free_bytes}; add a group")]
    NoRoom { used_bytes: u64, free_bytes: u64 },
    #[error("{0}")]
    Unreachable(String),
    #[error("cannot read or record how far the clone has come: {0}")]
    Record(Errno),
    #[error("cannot copy {:?}: {errno}", String::from_utf8_lossy(name))]
    Copy { name: Bytes, errno: Errno },
    #[error("the copy stopped; the controller's log says why")]
    Stopped,
    #[error("{0}; the unfinished clone is deleted at the next try")]
    LeftBehind(Box<Self>),
    /// What the task that made the clone ended with, for each caller that waits for it.
    #[error("{1}")]
    Failed(Code, String),
}

impl CloneError {
    pub fn copying(name: &Bytes) -> impl FnOnce(Errno) -> Self {
        move |errno| Self::Copy { name: name.clone(), errno }
    }

    pub fn code(&self) -> Code {
        match self {
            Self::InProgress { .. } | Self::Locked | Self::Stopped | Self::LeftBehind(_) => Code::Aborted,
            Self::Unreachable(_) | Self::Record(_) => Code::Unavailable,
            Self::Taken(_) => Code::AlreadyExists,
            Self::UnfinishedSource(_) => Code::FailedPrecondition,
            Self::TooSmall { .. } | Self::Copy { errno: Errno::DQUOT, .. } => Code::OutOfRange,
            Self::NoRoom { .. } | Self::Copy { errno: Errno::NOSPC, .. } => Code::ResourceExhausted,
            Self::Copy { .. } => Code::Internal,
            Self::Failed(code, _) => *code,
        }
    }
}
