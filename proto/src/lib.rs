//! The messages that CPFS sends and stores, generated from the `.proto` files beside this crate.
//!
//! The package name carries the protocol's version. Within a version, fields are only added.

mod access;
mod copies;
mod group;
mod ids;
mod inode;
mod levels;
mod names;
mod required;
mod retry;
mod shards;
mod stamp;
mod time;

#[allow(clippy::large_enum_variant, clippy::result_large_err)]
mod generated {
    tonic::include_proto!("cpfs.v1");
}

pub use generated::*;
pub use inode::{FileKind, PERMISSION_BITS, SETGID, SETUID};
pub use levels::decode_exactly;
pub use required::{MissingField, required};
pub use retry::Retry;
