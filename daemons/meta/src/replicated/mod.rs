//! The state that Raft replicates, and all that every replica does whether it leads or not.

pub mod backup;
pub mod comparison;
mod fault;
pub mod open;
pub mod placement;
pub mod raft;
pub mod service;
pub mod state;
pub mod store;
