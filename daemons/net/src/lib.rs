//! Transport, retries, and what every daemon needs to be watched and stopped.

mod admin;
pub mod daemon;
pub mod files;
pub mod frame;
mod host;
mod leader;
mod link;
mod links;
pub mod monitor;
pub mod patches;
pub mod socket;

pub use admin::{Admin, AdminError};
pub use host::{Caller, Connection, Host, Listener, LocalHost};
pub use leader::{BadAddress, GRPC_MESSAGE_BYTES, MetaEndpoints, channel, is_transient};
pub use links::{Answer, Answers, Call, DataError, DataLinks};
