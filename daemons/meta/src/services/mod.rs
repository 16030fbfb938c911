//! The gRPC services for administrators, clients and data servers. Only the active server answers.

mod admin;
mod metadata;
mod registry;
mod settings;

use std::sync::Arc;

use rustix::io::Errno;
use tonic::{Code, Status};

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
