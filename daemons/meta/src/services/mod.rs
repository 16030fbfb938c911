//! The gRPC services for administrators, clients, data servers and other shards. Only the active server answers.

mod admin;
pub mod guard;
mod metadata;
mod registry;
mod settings;
mod shards;

use std::sync::Arc;

use tonic::Status;

pub use self::metadata::HelloRoom;
use crate::failure::Failure;
use crate::leader::active::Active;
use crate::replicated::state::Fault;

#[derive(Clone)]
pub struct Services(pub Arc<Active>);

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        Failure::from(fault).into()
    }
}
