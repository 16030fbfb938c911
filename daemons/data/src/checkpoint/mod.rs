//! Writing an overlay to the disk, after which the journal need not keep its changes. It runs on a thread of its own.
//!
//! | File | Holds |
//! |---|---|
//! | `plan` | The steps of one checkpoint |
//! | `objects` | One object's change, in the index and in its files |
//! | `packs` | Giving out and taking back the packs' blocks |
//! | `conversion` | Turning the next objects of format 1 into changes to the index |

mod conversion;
mod objects;
mod packs;
mod plan;

pub use objects::PACKED_BLOCKS;
pub use plan::{Plan, Written};
