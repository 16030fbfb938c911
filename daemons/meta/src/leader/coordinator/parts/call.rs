//! A client's request, from its arrival until its reply.

use cpfs_layout::{SessionNumber, VolumeNumber};
use cpfs_proto::request::Operation;
use cpfs_proto::{Mutation, Request};

/// The name of one request among all that this shard ever gets. A retry has the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId {
    pub session: SessionNumber,
    pub number: u64,
}

/// A request that has not been answered, and who sent it.
#[derive(Clone)]
pub struct Call {
    pub session: SessionNumber,
    pub volume: VolumeNumber,
    pub request: Request,
    /// For a listing, the version that its directory had when the call first had to wait.
    pub met_version: Option<u64>,
}

impl Call {
    pub fn new(session: SessionNumber, volume: VolumeNumber, request: Request) -> Self {
        Self { session, volume, request, met_version: None }
    }

    pub fn id(&self) -> RequestId {
        RequestId { session: self.session, number: self.request.id }
    }

    pub fn mutation(&self) -> Option<&Mutation> {
        match &self.request.operation {
            Some(Operation::Mutation(mutation)) => Some(mutation),
            _ => None,
        }
    }
}
