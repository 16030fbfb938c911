//! Mounts a volume through FUSE. The filesystem is `cpfs_client`; this crate only translates.
//!
//! A *call* is one request from the kernel, and its *caller* is the thread on whose behalf the kernel makes it.
//! In a *handover* a mount passes from one process, the *predecessor*, to another, the *successor*.
//!
//! Each folder imports only from those below it.
//!
//! | Folder | Job |
//! |---|---|
//! | `mount` | Makes a mount or takes one over, serves it, and ends it or hands it over |
//! | `operations` | What each kind of call asks of the client, and how its answer is encoded |
//! | `calls` | What all calls share: running, tracing, counting, and callers that stop waiting |
//! | `kernel` | Empties the kernel's caches when the client asks |
//! | `caller` | What FUSE does not say of a caller, read from /proc |
//!
//! # Order of locks
//!
//! A lock may be taken only while holding those above it.
//!
//! 1. `Connection::refreshing`, in `kernel/caches.rs`. It is the only one that is held across a wait: its holder
//!    makes system calls on the mount, whose answers may need every lock below.
//! 2. The kernel's own locks on directories and pages. It holds them until a call is answered, and an eviction
//!    of a name or a page waits for them. So evictions run on threads that hold no lock, and a call must not wait
//!    for ever for an eviction that needs a lock which the kernel holds for that call.
//! 3. The client's locks. The client may hold them when it calls `cpfs_client::Kernel`, so no method of that
//!    trait calls the client or waits for a call.
//! 4. The leaves, under which nothing is locked and the client is not called: `Evictor::queues`,
//!    `WaitingCalls::waiters`, `WaitingCalls::checking`, `StaleNames::retries` and `StaleNames::handover`.

mod caller;
mod calls;
mod error;
mod kernel;
mod mount;
mod mount_point;
mod operations;
mod options;
mod terms;

pub use self::error::Error;
pub use self::mount::run;
pub use self::options::Options;
