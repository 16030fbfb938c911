//! The filesystem's calls, other than reads and writes.
//!
//! Each call that returns a `Found` hands out a reference to its inode, which `forget` takes back.

mod append_sizes;
pub mod attributes;
pub mod create;
pub mod directory;
pub mod handles;
pub mod layout;
pub mod locks;
pub mod lookup;
pub mod names;
pub mod numbers;
pub mod unobserved;
