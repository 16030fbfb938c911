//! The leader's tasks: all its work that waits for a disk, a data server or another shard.

pub mod backup;
pub mod comparison;
pub mod jobs;
pub mod maintenance;
pub mod moving;
pub mod shards;
