//! The data server: one of the k + m in a group.
//!
//! A *sibling* is another server of the same group. The group's *roster* names its disks and those that are
//! stale, and each change to it raises the *epoch*. A server serves only while it has a *lease* from the
//! metadata service. A client's lease on a file is another thing, of which a server sees only the *generation*.
//!
//! # Layers
//!
//! Each folder imports only from those below it in this table.
//!
//! | Folder | Job | I/O |
//! |---|---|---|
//! | `runtime` | Connections, heartbeats, calls to the siblings, and the background rebuild | Network, timers |
//! | [`server`] | The protocol, as a synchronous state machine: requests in, outputs out | Through `storage` |
//! | `replication` | The roster, the delta streams, who lacks what, and reconstruction | None |
//! | `storage` | The store, as a synchronous state machine: the journal, the overlay and its jobs | Cached reads |
//! | `checkpoint` | Writing the overlay to the disk, packing, and converting from format 1 | Disk |
//! | `base` | Reading objects as the last checkpoint left them, in either format | Disk |
//! | `index` | The checksummed B-trees of format 2 | Disk |
//! | `files` | Local files | Disk |
//! | `objects` | Extents and changes in memory | None |
//!
//! `options`, `error` and `metrics` import none of them. `compat` keeps the released names of what has another.
//!
//! # Threads
//!
//! The driver, its connections and its peer calls share one thread, which never waits for the disk. The store's jobs
//! and loads run on the host's blocking threads, many at a time, and use only `checkpoint` and the folders below it.
//! The heartbeat and its probes stay on the caller's runtime, so that no load can delay them.
//!
//! # Order of locks
//!
//! 1. The server, in `runtime::shared`.
//! 2. One watch, in `replication::watch`. Whoever holds one must not report a change to the watches, which locks
//!    each in turn.
//!
//! The locks of `files` and `index` come after those, and `files::LocalFiles` gives their order.
//! The channels in `runtime::lease` are borrowed with neither held, and neither is taken during such a borrow.
//! No lock or borrow is held across an `await`.

mod base;
mod checkpoint;
mod compat;
mod error;
mod files;
mod index;
mod metrics;
mod objects;
mod options;
mod replication;
mod runtime;
pub mod server;
mod storage;
#[cfg(test)]
mod tests;

pub use error::Error;
pub use options::{Environment, Options};
pub use runtime::{run, run_in};
