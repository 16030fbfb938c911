//! What one server keeps on its disk. Nothing here talks to the rest of the group.
//!
//! A *block* is 4 KiB with one checksum. For each inode a server has a data file, a parity file and a *sidecar*,
//! which has the checksums and a header. A *poisoned* block has been given a checksum that it cannot match, so
//! that lost data never reads as zeros.
//!
//! | File | Holds |
//! |---|---|
//! | `store` | [`Store`]: the journal and the files together, with commits and checkpoints |
//! | `journal` | The changes that are staged, and their log |
//! | `files` | Which inodes have files, which are open, and the space that they take |
//! | `file`, `holes`, `sidecar` | One inode's three files |
//! | `blocks` | Blocks in memory |
//! | `tombstones` | The fences of inodes that were lately removed |

mod blocks;
pub mod file;
mod files;
mod holes;
pub mod journal;
pub mod sidecar;
mod store;
mod tombstones;

pub use blocks::{BLOCK, BlockMap, count_holes, unknown_blocks};
pub use files::{Space, sync_files};
pub use store::{CheckpointDue, Store};
pub use tombstones::Tombstones;
