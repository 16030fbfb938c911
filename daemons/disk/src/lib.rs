//! A server's directory: its identity, its files and its write-ahead log.
//!
//! Servers reach their files through [`Disk`], so that tests can hand them one that loses power.

mod compat;
mod disk;
mod identity;
mod identity_files;
mod local;
mod log;
mod memory;
mod reserve;

#[doc(hidden)]
pub use compat::*;
pub use disk::{Disk, DiskFile, is_full, replace_file};
pub use identity::{Directory, DirectoryError, Identity, Slot};
pub use local::LocalDisk;
pub use log::Log;
pub use memory::{Fault, MemoryDisk};
pub use reserve::Reserve;
