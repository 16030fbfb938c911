//! The parts of the client's state.
//!
//! Each part keeps its fields to itself and has a synchronous interface. None waits, spawns a task, calls the
//! kernel or knows of `State`, so the table tests of each need no cluster. Where a part holds a future, it only
//! keeps it for others to wait on.

pub mod append_sizes;
pub mod cache;
pub mod deferred;
pub mod evictions;
pub mod handles;
pub mod handover;
pub mod locks;
pub mod pages;
pub mod prefetch;
pub mod quota;
pub mod read_ahead;
pub mod sessions;
pub mod write_back;

#[cfg(test)]
mod tests;
