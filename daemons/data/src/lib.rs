//! The data server: one of the five in a group.
//!
//! A *sibling* is another server of the same group. The group's *roster* names its five disks and the one that is
//! stale, if any, and each change to it raises the *epoch*. A server serves only while it has a *lease* from the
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
//! | `storage` | The journal, the files and their checksums | Disk |
//!
//! `options`, `error` and `metrics` import none of them. `compat` keeps the released names of what has another.
//!
//! # Threads
//!
//! The driver, its connections and its peer calls share one thread, which blocks on the disk. The heartbeat and its
//! probes stay on the caller's runtime, so that the disk cannot delay them. Long syncs run on the host's blocking
//! threads, and use only the disk.
//!
//! # Order of locks
//!
//! 1. The server, in `runtime::shared`.
//! 2. One watch, in `replication::watch`. Whoever holds one must not report a change to the watches, which locks
//!    each in turn.
//!
//! The channels in `runtime::lease` are borrowed with neither held, and neither is taken during such a borrow.
//! No lock or borrow is held across an `await`.

mod compat;
mod error;
mod metrics;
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
