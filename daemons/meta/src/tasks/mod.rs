//! The leader's tasks: all its work that waits for a disk, a data server or another shard.
//!
//! A task holds a `LeaderContext`, and stops when its term ends. So it keeps in the replicated state whatever the
//! next term needs to go on. A *long task* covers the whole cluster: shard 0 directs it, and each shard does its own
//! share, which it reports as a stream of events.
//!
//! Each of these imports only from those before it.
//!
//! | Module | Holds |
//! |---|---|
//! | `jobs.rs` | Recovering, clearing and removing files on the data servers |
//! | `comparison.rs` | Comparing a shard's replicas |
//! | `shards` | Calls between shards: news, transactions, splits and captures |
//! | `backup.rs` | Taking a backup |
//! | `moving` | Moving files between groups, and bringing copies up to date |
//! | `maintenance` | Scrub, fsck, and accepting a loss |
//! | `runner.rs` | Starting each of these for the `leader` layer |

pub mod backup;
mod comparison;
mod jobs;
pub mod maintenance;
pub mod moving;
mod runner;
pub mod shards;

pub use self::comparison::DISAGREEMENTS;
pub use self::runner::Tasks;
