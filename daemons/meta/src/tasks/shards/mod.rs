//! What the active server does with other shards' active servers.
//!
//! A *question* gets one answer, and a *task* a stream of events. A shard puts both to itself in the same way as to
//! the others, so a cluster of one shard is no special case.
//!
//! | File | Holds |
//! |---|---|
//! | `calls.rs`, `addressing.rs` | Sending a question or a task, and checking whom one is for |
//! | `answers.rs`, `events.rs` | Answering a question, and sending a task's events |
//! | `exchange.rs` | Shard 0's news, and the usage reports that it gets in return |
//! | `plan.rs`, `driver.rs` | Cross-shard transactions: working out their steps, and two-phase commit |
//! | `splitter.rs` | Splitting a directory's partition |
//! | `capture.rs` | Copying every shard's rows so that they fit together |

mod addressing;
mod answers;
mod calls;
mod capture;
mod driver;
mod events;
mod exchange;
mod plan;
mod splitter;

pub use self::addressing::require_addressed;
pub use self::answers::answer;
pub use self::calls::{inode_on, run_on};
pub use self::capture::{Capture, capture_all};
pub use self::driver::{drive, remove_group};
pub use self::events::Emitter;
pub use self::exchange::{gather_usage_reports, run};
pub use self::plan::transact;
pub use self::splitter::split;
