//! What each command does to the replicated state.
//!
//! [`apply`] must make the same rows and the same outcome on every replica, even on those of other releases.
//! So nothing here reads a clock or draws a number, and even a malformed command keeps the result that it has
//! always had.
//!
//! - A *mutation* is a command that a client's session asked for. The other commands are the leader's own.
//! - A command is *refused* with an errno. It then changes nothing.
//! - An *orphan* is an inode that no name leads to. It is *reaped* once no client holds it.
//! - A *volatile* file has writers, or a range still to be cleared, so its record may be behind its data.
//!
//! `dispatch` leads from each command to its code. That is a method of `Applier`, in the file for its
//! subject:
//!
//! | Subject | Files |
//! |---|---|
//! | Sessions, and applying each mutation once | `sessions` |
//! | Names and attributes | `namespace`, `entries`, `deferred`, `attributes`, `acl` |
//! | Write leases and sizes | `writes`, [`writers`] |
//! | Where a file's data is | `directories`, `copies`, `rebalance` |
//! | Volumes and orphans | `volumes`, `orphans` |
//! | The cluster record | `cluster`, `groups`, `settings`, `levels`, `restore` |
//! | Several shards | `shards`, `reach`, `transactions`, `intents`, `steps`, `splits` |

mod acl;
mod applier;
mod attributes;
mod cluster;
mod copies;
mod deferred;
mod directories;
mod dispatch;
mod entries;
mod groups;
mod intents;
mod levels;
mod namespace;
mod orphans;
mod reach;
mod rebalance;
mod restore;
mod sessions;
mod settings;
mod shards;
mod splits;
mod steps;
#[cfg(test)]
mod tests;
mod transactions;
mod volumes;
pub mod writers;
mod writes;

use self::applier::{Applier, attempt};
pub use self::dispatch::apply;
pub use self::levels::{feature_of, level_raised_by};
pub use self::reach::Reach;
pub use self::restore::{RESTORED_SHARD, restore};
pub use self::settings::{
    DEFAULT_COMPARE_INTERVAL_SECONDS, DEFAULT_REBALANCE_BYTES_PER_SECOND, DEFAULT_REBUILD_BYTES_PER_SECOND,
    DEFAULT_SCRUB_INTERVAL_SECONDS, DEFAULT_SPLIT_THRESHOLD,
};
pub use self::splits::page_to_pull;
pub use crate::replicated::fault::{Fault, Result, require};
