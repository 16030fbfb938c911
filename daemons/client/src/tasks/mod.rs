//! What runs unasked, and the starting and stopping of it.
//!
//! | Task | There is | File |
//! |---|---|---|
//! | `stay_attached` | One for each shard | `connection`, and `stream` for what the server says |
//! | `acknowledge` | One for each stream | `acknowledge` |
//! | `keep_house` | One | `housekeeping` |
//! | `commit_deferred` | One | `commit` |

mod acknowledge;
mod commit;
mod connection;
pub mod handover;
mod housekeeping;
pub mod lifecycle;
mod stream;
