//! Finding a replica whose state differs from the others', and replacing that state.
//!
//! A *capture* is a replica's rows as they were at one place in the log. Its *digest* is a SHA-256 of
//! them. A *verdict* tells a replica that its digest is not the one that a majority of the shard has.
//!
//! 1. The leader commits a `compare` command. Each replica takes a capture as it applies that.
//! 2. The leader asks each for its digest, and sends a verdict to any that differs from a majority,
//!    itself included. Where no majority agrees, nobody can tell who is wrong, and it only reports.
//! 3. A replica with a verdict stops Raft, so it neither serves nor sends its rows to anyone. It keeps the
//!    verdict in a file, so that a restart brings it back to this step.
//! 4. It saves its rows in a file. It fetches those of a replica of the majority, installs them, and fits its
//!    log to them.
//! 5. It removes the file, and starts Raft again.
//!
//! The replica keeps its vote and the entries that it has promised. So the shard can regain its majority
//! with it, even if another replica is lost for good meanwhile.

mod replacement;
mod replica;

pub use self::replacement::{remove_verdict, replace, store_verdict, stored_verdict};
pub use self::replica::Replica;
