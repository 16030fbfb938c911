//! One of each part, and the rules that span several parts.
//!
//! Every method is one synchronous step under the state mutex. None waits or spawns a task. A step may send a
//! request, tell the kernel to drop something, or wake the task that commits deferred changes.

mod creates;
mod deferring;
mod handles;
mod handover;
mod inodes;
mod kernel_caches;
mod replies;
mod routing;
mod views;
mod writes;

use std::sync::Arc;

use cpfs_layout::levels;
use cpfs_proto::SessionId;
use tokio::sync::Notify;

pub use self::creates::{CreatePlan, Preallocation};
pub use self::handles::Opened;
pub use self::inodes::Found;
pub use self::kernel_caches::Invalidation;
pub use self::views::View;
pub use self::writes::{Buffered, IncomingWrite, Position};
use crate::kernel::Kernel;
use crate::parts::append_sizes::AppendSizes;
use crate::parts::cache::InodeCache;
use crate::parts::deferred::{Deferred, Preallocated, Runs};
use crate::parts::evictions::Evictions;
use crate::parts::handles::Handles;
use crate::parts::handover::{Departure, HandoverLog, InheritedLeases, InterruptedCalls};
use crate::parts::locks::{LockRequests, Locks};
use crate::parts::prefetch::Prefetch;
use crate::parts::quota::Quota;
use crate::parts::sessions::Sessions;
use crate::parts::write_back::WriteBack;

/// All that a client knows and has yet to do.
///
/// `write_back` and `locks` have entries only for the inodes that `cache` holds. [`State::release`] sees to that.
pub struct State {
    pub sessions: Sessions,
    /// The cluster's feature level, as far as this client has heard.
    pub level: u32,
    pub cache: InodeCache,
    pub evictions: Evictions,
    pub append_sizes: AppendSizes,
    pub handles: Handles,
    pub write_back: WriteBack,
    pub quota: Quota,
    pub locks: Locks,
    pub lock_requests: LockRequests,
    pub deferred: Deferred,
    pub runs: Runs,
    preallocated: Preallocated,
    pub prefetch: Prefetch,
    pub log: HandoverLog,
    pub inherited_leases: InheritedLeases,
    pub interrupted: InterruptedCalls,
    pub departure: Departure,
    kernel: Arc<dyn Kernel>,
    /// Wakes the task that commits deferred changes.
    commit_due: Arc<Notify>,
}

impl State {
    /// `first_number` is above any number of a request, a Hello or a handle that a predecessor has used.
    pub fn new(
        id: &SessionId,
        log: HandoverLog,
        first_number: u64,
        buffer_bytes: u64,
        kernel: Arc<dyn Kernel>,
    ) -> Self {
        Self {
            sessions: Sessions::new(first_number),
            level: levels::FIRST,
            cache: InodeCache::new(id.root(), (id.hash_key_low, id.hash_key_high)),
            evictions: Evictions::default(),
            append_sizes: AppendSizes::default(),
            handles: Handles::new(first_number),
            write_back: WriteBack::new(buffer_bytes),
            quota: Quota::default(),
            locks: Locks::default(),
            lock_requests: LockRequests::default(),
            deferred: Deferred::default(),
            runs: Runs::default(),
            preallocated: Preallocated::default(),
            prefetch: Prefetch::default(),
            log,
            inherited_leases: InheritedLeases::default(),
            interrupted: InterruptedCalls::default(),
            departure: Departure::default(),
            kernel,
            commit_due: Arc::new(Notify::new()),
        }
    }

    pub fn kernel(&self) -> Arc<dyn Kernel> {
        self.kernel.clone()
    }

    pub fn commit_due(&self) -> Arc<Notify> {
        self.commit_due.clone()
    }
}
