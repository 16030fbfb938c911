//! The filesystem as a library. It needs no kernel; one that caches is told through [`Kernel`].
//!
//! # Layers
//!
//! Each folder imports only from those before it in this table.
//!
//! | Folder | Holds |
//! |---|---|
//! | `parts` | The owners of state: the inode cache, write-back, deferred changes, locks, and so on. None waits |
//! | `state` | `State`, which is one of each part, and the synchronous rules that span several parts |
//! | `mount.rs` | `Mount`: the `State` under its mutex, and all else that calls and tasks share |
//! | `metadata` | Requests to the metadata service, in order with the deferred changes |
//! | `data` | Reading and writing file data, on the data servers |
//! | `calls` | The filesystem's other calls: names, attributes, listings, handles and locks |
//! | `tasks` | What runs unasked: the sessions' streams, housekeeping, starting, stopping and handover |
//! | `client` | [`Client`], which gives the rest its public signatures and reports each failure |
//!
//! # Rules
//!
//! All parts lie under one mutex. Replies and invalidations are applied to them whole, in the order that the
//! server sent them, before any caller sees them.
//!
//! No call may be dropped half-way: it could be the one that was handed an inode or a lease.
//!
//! # The order of locks
//!
//! Whoever holds one of these may take, or wait for a task that takes, only a later one.
//!
//! | | Lock | Held |
//! |---|---|---|
//! | 1 | A file's unlock mutex, in `Locks` | By an unlock, while it waits for the file's writes |
//! | 2 | A file's write mutex, in `WriteBack` | To write to the file, or to begin or end its lease |
//! | 3 | A lease's outdating mutex, in `Targets` | While one of the file's copies is being outdated |
//! | 4 | `Mount::reserving` | While a request for quota is out |
//! | 5 | The state mutex | Never across a wait |
//! | 6 | `Mount::servers`, and the mutexes inside `Tokens` and `DataLinks` | Never across a wait, and one at a time |
//!
//! - Nobody waits for one write mutex while holding another. A flush of many files only tries each.
//! - Nobody holds a write mutex while reserving quota, since making room flushes every file.
//! - The read-ahead semaphore is only ever tried, under the state mutex, so it has no place in the order.
//! - [`Kernel`]'s methods may be called under the state mutex, and so must not call the client.

mod calls;
mod client;
mod compat;
mod current_call;
mod data;
mod error;
mod failure;
mod kernel;
mod metadata;
mod mount;
mod options;
mod parts;
mod state;
mod tasks;

pub use cpfs_proto::{
    Create, Entry, FileKind, ListedEntry, Lock, LockKind, Rename, RenameMode, SetAttributes, SetXattr, Time,
    Usage,
};
pub use rustix::io::Errno;

pub use self::calls::directory::Entries;
pub use self::calls::layout::LAYOUT_XATTR;
pub use self::calls::locks::LockWait;
pub use self::client::Client;
#[doc(hidden)]
pub use self::compat::Trail;
pub use self::current_call::is_unobserved;
pub use self::error::{Error, Result};
pub use self::kernel::{Kernel, NoKernel};
pub use self::options::Options;
pub use self::parts::cache::Attributes;
pub use self::parts::handles::{Access, HandleId};
pub use self::parts::handover::HandoverLog;
pub use self::parts::pages::Route;
pub use self::state::{Found, Opened, Position};
