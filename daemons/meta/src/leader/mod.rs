//! What only the leader holds in memory. A new leader starts with none of it.

pub mod active;
pub mod context;
pub mod coordinator;
