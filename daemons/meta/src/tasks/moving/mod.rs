//! Moving files between groups, and bringing copies up to date. The active server does it, unasked
//! where it can, and all that it has yet to do is in the replicated state.
//!
//! A copy is *behind* if it lacks a range of the file, and *current* if it lacks none. To *fill* one is to copy that
//! range from a current one, a *slice* at a time. A *catch-up* fills a copy that missed writes. A *move* adds a copy
//! that lacks everything, marks the old one as *leaving*, and fills the new one. So the two are the same work.
//!
//! | File | Holds |
//! |---|---|
//! | `passes.rs`, `walk.rs` | Rebalances and drains: when to walk the directories, and which files to move |
//! | `relocate.rs` | Moving one file |
//! | `catch_up.rs` | Finding the files that are behind |
//! | `fill.rs`, `slice.rs` | Filling a file's copies, and copying one slice |
//! | `discard.rs` | Removing the data of old copies |
//! | `mover.rs`, `error.rs` | What those share |

mod catch_up;
mod discard;
mod error;
mod fill;
mod mover;
mod passes;
mod relocate;
mod slice;
mod walk;

use self::mover::Mover;
pub use self::passes::{dry_run, walk_here};
pub use self::relocate::relocate_here;
use crate::leader::LeaderContext;

/// Runs for the whole term.
pub async fn run(context: LeaderContext) {
    let mover = Mover::new(context);
    tokio::join!(biased; catch_up::run(&mover), discard::run(&mover), passes::run(&mover));
}
