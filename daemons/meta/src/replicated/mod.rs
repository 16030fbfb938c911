//! The state that Raft replicates, and all that every replica does whether it leads or not.
//!
//! A *shard* is one Raft group, and a *replica* is one of its servers. The shard's state is a set of *rows*.
//! A *command* is an entry of the Raft log that changes them, and its *outcome* says what it did.
//!
//! Each of these imports only those above it.
//!
//! | Module | Holds |
//! |---|---|
//! | [`trouble`] | What can be wrong with a replica's files |
//! | [`space`], [`directory`] | The room on its disk, and its identity |
//! | [`store`] | The rows, their keys, and the database that keeps them |
//! | [`state`] | What each command does to the rows |
//! | [`raft`] | The log, the calls between replicas, and the shard's membership |
//! | [`backup`] | The format of a backup, and restoring one |
//! | [`comparison`] | Finding a replica whose rows differ, and replacing them |
//! | [`open`], [`disk_watch`] | Checking its files when it starts, and while it runs |
//! | [`rebuild`] | Erasing a damaged replica, once its peers can do without it |
//! | [`service`] | The gRPC service that answers the other replicas |

pub mod backup;
pub mod comparison;
pub mod directory;
pub mod disk_watch;
mod fault;
pub mod metrics;
pub mod open;
pub mod placement;
pub mod raft;
pub mod rebuild;
pub mod service;
pub mod space;
pub mod state;
pub mod store;
pub mod trouble;
