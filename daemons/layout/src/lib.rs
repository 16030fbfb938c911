//! Pure functions that every part of CPFS must compute alike.

pub mod bands;
pub mod checksum;
mod code;
mod compat;
pub mod exposure;
pub mod galois;
mod ids;
pub mod levels;
pub mod limits;
pub mod locks;
pub mod names;
pub mod parity;
pub mod partitions;
pub mod placement;
mod presence;
pub mod spans;
pub mod stripe;
mod xattr;

pub use code::{BadCode, Code};
pub use ids::{GroupId, InodeNumber, Role, SessionNumber, VolumeNumber};
pub use presence::{Presence, Roles};
