//! Connections between CPFS's programs, and the two protocols that go over them.
//!
//! A [`Host`] makes and takes connections, on each of which the peer has proved its identity. Metadata, Raft
//! and administration use gRPC, through a [`channel()`] to one server or [`MetaEndpoints`] for a shard's
//! active server. File data goes in [`frame`]s.

mod admission;
mod endpoints;
pub mod frame;
mod grpc;
mod host;
mod local;
mod tls;

pub use self::admission::TOO_MANY_CONNECTIONS;
pub use self::endpoints::MetaEndpoints;
pub(crate) use self::grpc::uri_of;
pub use self::grpc::{BadAddress, GRPC_MESSAGE_BYTES, channel, is_transient};
pub use self::host::{Caller, Connection, Host, Listener};
pub use self::local::LocalHost;
