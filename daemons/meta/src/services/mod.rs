//! The gRPC services for administrators, clients, data servers and other shards. Only the active server answers.

mod admin;
pub mod guard;
mod metadata;
mod registry;
mod settings;
mod shards;

use std::sync::Arc;

use rustix::io::Errno;
use tonic::{Code, Status};

pub use self::metadata::HelloRoom;
use crate::active::Active;
use crate::state::Fault;

#[derive(Clone)]
pub struct Services(pub Arc<Active>);

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(Errno::NOENT, reason) => Self::not_found(reason),
            Fault::Refused(Errno::EXIST, reason) => Self::already_exists(reason),
            Fault::Refused(Errno::INVAL, reason) => Self::invalid_argument(reason),
            Fault::Refused(_, reason) => Self::failed_precondition(reason),
            Fault::Disk(error) => {
                Self::new(Code::DataLoss, format!("cannot read the metadata store: {error}"))
            }
        }
    }
}
