//! Pure functions that every part of CPFS must compute alike.

pub mod bands;
pub mod checksum;
mod compat;
mod ids;
pub mod levels;
pub mod limits;
pub mod locks;
pub mod names;
pub mod parity;
pub mod partitions;
pub mod placement;
pub mod spans;
pub mod stripe;
mod xattr;

pub use ids::{GroupId, InodeNumber, Role, SessionNumber, VolumeNumber};
