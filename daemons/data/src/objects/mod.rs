//! Objects in memory. Nothing here does any I/O.
//!
//! An *object* is one server's share of one copy of a file. It has a *header*, and at most one *block* in each of
//! the file's bands. A block is 4 KiB with one checksum. An *extent* is a run of an object's bands whose blocks are
//! of one kind. A *poisoned* block is one whose bytes are lost: it fails every read, so that it never reads as zeros.
//!
//! | File | Holds |
//! |---|---|
//! | `extent` | Extents, and maps of them |
//! | `overlay` | The changes that no checkpoint has written yet |
//! | `blocks` | Blocks on their way between a request and the store |
//! | `geometry` | Where a band's block lies in an object's own files |

mod blocks;
mod extent;
mod geometry;
mod overlay;

pub use blocks::{BLOCK, BlockMap, count_holes, unknown_blocks};
pub use extent::{Content, Extent, ExtentMap, Sums};
pub use geometry::{Geometry, Membership, Usage};
pub use overlay::{HeaderChange, ObjectChange, Overlay};
