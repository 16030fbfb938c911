//! The objects as the last checkpoint left them on the disk, in either format.
//!
//! In *format 1* an object is whichever of its `.d`, `.c` and `.s` files exist. In *format 2* the index lists its
//! header and its extents, with their checksums, and so anything that is missing is known to be damage. A server
//! converts its keys in order: those before the *boundary* are in the index, and the rest are still in format 1.
//!
//! | File | Holds |
//! |---|---|
//! | `snapshot` | [`Base`], which asks the right format |
//! | `indexed` | Objects in the index |
//! | `format1`, `sidecar`, `tally` | Objects in format 1, their `.s` files, and the space that they take |
//! | `listing` | A list of what lies among some keys |
//! | `blocks` | Where an extent's bytes are, and reading them |
//! | `audit` | Checking that the files are what the index says |

mod audit;
mod blocks;
mod format1;
mod indexed;
mod listing;
pub mod sidecar;
mod snapshot;
mod tally;

pub use audit::{AuditPlace, Findings};
pub use blocks::{Stretch, places_of, read_stretch};
pub use indexed::{IndexedObject, extent_key, object_keys};
pub use listing::{Listed, Listing};
pub use snapshot::Base;
