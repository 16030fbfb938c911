//! What one server knows of its group, and of how its servers are kept in step. Nothing here does any I/O.
//!
//! A *sibling* is another server of the group. A *band* is a 4 KiB cut across a stripe, one block on each server.
//! A *key* names a band or a file's header, and a *span* is a range of keys; `cpfs_layout::bands` defines them.
//! A *delta* is the XOR of some data's old and new bytes, which each of its parity servers adds to its parity.
//!
//! | File | Holds | Durable |
//! |---|---|---|
//! | `state` | [`ReplicationState`]: the roster, and who lacks what | Yes |
//! | `streams` | The numbered deltas to and from each sibling | Yes |
//! | `evening` | What keeps several parities alike when a delta's sender is lost | Yes |
//! | `witness` | How many commits each sibling is known to have made | Yes |
//! | `redo` | The redo records that this server keeps | Yes |
//! | `rebuild` | How far this server has got with what it lacks | No |
//! | `columns`, `reconstruction` | The siblings' blocks, and one server's as they are worked out from those | No |
//! | `watch` | What has changed here while the siblings were being asked | No |

mod columns;
mod evening;
mod rebuild;
mod reconstruction;
mod redo;
mod state;
mod streams;
mod watch;
mod witness;

pub use columns::{Column, Columns};
pub use rebuild::Rebuild;
pub use reconstruction::{FileRuns, Malformed, Reconstruction, Runs};
pub use state::ReplicationState;
pub use streams::{Streams, Watermarks, bands_of_piece};
pub use watch::{Change, Watch, Watches};
