//! The metadata server: the namespace, the leases and the cluster map.
//!
//! A *shard* is one Raft group of these servers. Its leader is the *active server*, and the others are *standbys*.
//! A *term* is one unbroken time as the active server.
//!
//! # Layers
//!
//! Each imports only from those before it in this table.
//!
//! | Layer | Holds |
//! |---|---|
//! | `error.rs`, `failure.rs`, `options.rs` | Why a server stops, why a call fails, and what a server is started with |
//! | `replicated` | The state that Raft replicates, its store and its log, and all else that every replica does |
//! | `leader` | What only the active server holds in memory, which clients and data servers can restate to the next |
//! | `tasks` | The active server's work that waits: recoveries, moves, transactions, splits, scrubs and checks |
//! | `services` | The gRPC services |
//! | `lifecycle.rs`, `tenancy.rs`, `entrance.rs`, `server.rs` | Running Raft and leading when elected; starting the server, and again after trouble |
//!
//! `leader` starts tasks through its `TaskRunner` trait, which `tasks` implements.
//!
//! # The order of locks
//!
//! Whoever holds one of these may take only a later one.
//!
//! | | Lock | Held |
//! |---|---|---|
//! | 1 | A file's `FileMover`, in `tasks/moving` | By the one task that moves or fills the file, across waits |
//! | 2 | A file's `WriterExclusion` | By that task, for one slice or one change of layout |
//! | 3 | The term's mutex, in `Active` | For one event of the coordinator, and never across a wait |
//! | 4 | The store's rows | To read, or to apply a command, and never across a wait |
//! | 5 | The mutexes in `Captures`, `Moves`, `ShardLinks`, `HelloBudgets`, `DataLinks`, `Peers` and `Space` | Never across a wait |
//!
//! - The coordinator reads the rows, so nobody uses it while holding them. A command is applied, and the rows are
//!   let go, before the coordinator hears of it.
//! - A transaction's locks on names, inodes and the tree are replicated state. Nobody waits for one while holding
//!   another, so they have no place in the order.

mod entrance;
mod error;
mod failure;
mod leader;
mod lifecycle;
mod options;
mod replicated;
mod server;
mod services;
mod tasks;
mod tenancy;

/// Checking a backup of the metadata, and starting again from one.
pub mod backup {
    pub use crate::replicated::backup::{Error, restore, verify};
}

pub use self::error::Error;
pub use self::options::{Environment, Options, Watcher};
pub use self::server::{run, run_in};
