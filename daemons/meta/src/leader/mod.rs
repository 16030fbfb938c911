//! What only the leader holds in memory. A new leader starts with none of it.
//!
//! A shard's Raft leader is its *active server*, and the other replicas are *standbys*. A *term* is one unbroken
//! time as the active server. It lies within one Raft term, and ends sooner if a proposal fails or the store
//! cannot be read. The same server then begins another, from the store.
//!
//! | File | Holds |
//! |---|---|
//! | `active.rs` | [`Active`], which begins and ends terms, and is the way to the current one |
//! | `term.rs` | One term: the coordinator, the sessions' streams, and carrying out what the coordinator decides |
//! | `coordinator/` | The synchronous state machine that makes those decisions |
//! | `context.rs` | [`LeaderContext`], a task's handle on its term |
//! | `runner.rs` | [`TaskRunner`], through which a term starts tasks without importing them |
//! | `captures.rs`, `moves.rs`, `shard_links.rs` | The state that a term's tasks share |
//! | `proposals.rs` | Writing commands to the Raft log |
//! | `status.rs` | The active server's view of its replicas, the cluster and the volumes |

mod active;
mod captures;
mod context;
pub mod coordinator;
pub mod metrics;
mod moves;
mod proposals;
mod runner;
mod shard_links;
mod status;
mod term;
mod throttle;

pub use self::active::Active;
pub use self::captures::LONGEST_PAUSE;
pub use self::context::LeaderContext;
pub use self::proposals::{Proposer, refusal_in};
pub use self::runner::{TaskEvents, TaskRunner};
