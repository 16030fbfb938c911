//! One server's store, as a synchronous state machine that never waits for the disk.
//!
//! A change goes through these stages:
//!
//! 1. It is put in the *overlay*, in memory, where reads see it at once.
//! 2. A *commit* logs it in the journal, with all others that have come meanwhile. It is then durable.
//! 3. A *checkpoint* freezes the overlay, writes it into the *base*, and discards the journal's old segments.
//!
//! Two kinds of change skip the journal. The blocks of a *direct write* go straight into a large object's files, and
//! are durable once their writer has them synced. Rebuilt blocks are durable with the next checkpoint.
//!
//! The store hands out *jobs* for other threads to run, and is told of their ends. A read that is not answered from
//! memory fails with [`Blocked`], and leaves *loads* to run before it is tried again.
//!
//! | File | Holds |
//! |---|---|
//! | `store` | [`Store`], and opening it |
//! | `reads`, `listings`, `loads` | Reading through the overlay, and what must first be loaded |
//! | `changes` | Changing objects, and direct writes |
//! | `journal`, `replay` | The entries that wait for a commit, and reading them back |
//! | `jobs`, `checkpoints` | Which jobs are due, and what their ends lead to |
//! | `space` | How much room there is, and the reserve |
//! | `suspects` | Audits, and the objects that may be damaged |
//! | `tombstones` | The fences of objects that were lately removed |

mod changes;
mod checkpoints;
mod jobs;
pub mod journal;
mod listings;
mod loads;
mod reads;
mod replay;
mod space;
mod store;
mod suspects;
mod tombstones;

pub use changes::FreshPart;
pub use jobs::{Ended, Job, JobEnd, JobKind, JobNumber};
pub use loads::{Blocked, Load, Loaded};
pub use space::Space;
pub use store::{Durability, Store};
pub use tombstones::Tombstones;
