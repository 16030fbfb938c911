//! The owners of the coordinator's state.
//!
//! Each *part* has private fields and a synchronous interface, and knows nothing of the coordinator. A part reads
//! no clock, sends nothing and proposes nothing: it is given the time, and returns what is to be done.

pub mod call;
pub mod cross_shard;
pub mod delegations;
pub mod drains;
pub mod effect;
pub mod garbage;
pub mod group;
pub mod holders;
pub mod level;
pub mod limits;
pub mod locks;
pub mod other_shards;
pub mod placer;
pub mod reaper;
pub mod registry;
pub mod reservations;
pub mod sessions;
pub mod staged;
pub mod usage_waiters;
pub mod wait_queues;
pub mod withheld;
pub mod writer_queries;
