//! Why a file could not be moved or filled.

use std::io;

use cpfs_layout::GroupId;
use cpfs_layout::placement::NoPlace;
use cpfs_layout::stripe::UnknownLayout;
use cpfs_net::striping::DataError;
use cpfs_proto::Refusal;

use crate::failure::Failure;

/// The reason why a file could not be moved or filled just now. Its text completes a message about the file.
#[derive(Debug, thiserror::Error)]
pub enum MoveError {
    #[error("it has been deleted")]
    Gone,
    /// Another try may well succeed.
    #[error("it keeps changing, or its servers do")]
    Overtaken,
    #[error("its writers or its servers do not answer")]
    Stalled,
    #[error("group {0} is down")]
    Down(GroupId),
    #[error(transparent)]
    NoPlace(#[from] NoPlace),
    #[error(transparent)]
    Data(DataError),
    #[error("{0}")]
    Other(String),
}

impl From<DataError> for MoveError {
    fn from(error: DataError) -> Self {
        if error.refusal == Refusal::Fenced { Self::Overtaken } else { Self::Data(error) }
    }
}

impl From<Failure> for MoveError {
    fn from(failure: Failure) -> Self {
        Self::Other(failure.to_string())
    }
}

impl From<io::Error> for MoveError {
    fn from(error: io::Error) -> Self {
        Self::Other(format!("cannot read the metadata store: {error}"))
    }
}

impl From<UnknownLayout> for MoveError {
    fn from(unknown: UnknownLayout) -> Self {
        Self::Other(unknown.to_string())
    }
}

impl From<MoveError> for Failure {
    fn from(error: MoveError) -> Self {
        Self::Interrupted(error.to_string())
    }
}
