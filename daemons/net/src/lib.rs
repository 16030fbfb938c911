//! Transport, credentials, retries, and what every daemon needs to be watched and stopped.

mod admin;
mod admission;
pub mod config;
mod crowd;
pub mod daemon;
pub mod fetch;
pub mod files;
pub mod frame;
pub mod fresh;
mod host;
mod leader;
mod link;
mod links;
mod local;
pub mod monitor;
mod nearest;
pub mod patches;
pub mod security;
pub mod shares;
pub mod socket;
pub mod text;
mod tls;

pub use admin::{Admin, AdminError};
pub use admission::TOO_MANY_CONNECTIONS;
pub use host::{Caller, Connection, Host, Listener};
pub use leader::{BadAddress, GRPC_MESSAGE_BYTES, MetaEndpoints, channel, is_transient};
pub use links::{Answer, Answers, AwaitSpace, Call, DataError, DataLinks};
pub use local::LocalHost;
