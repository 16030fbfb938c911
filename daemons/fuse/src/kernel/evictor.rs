//! The threads that evict names and pages from the kernel. `eviction_queues.rs` decides what each does next.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use fuser::Notifier;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::eviction_queues::{EvictionQueues, Start};
use crate::terms::Numbering;

/// Threads that have taken no queue for this long count as held up.
const STALL_TIME: Duration = Duration::from_millis(1);

/// The part of an inode that is to be evicted.
#[derive(Debug)]
pub enum Target {
    /// The pages of a file, by their range in bytes.
    Pages(Range<u64>),
    /// A name in a directory.
    Name(Bytes),
}

/// An eviction that has been asked for.
struct Eviction {
    target: Target,
    done: oneshot::Sender<()>,
}

/// The sender of a mount's invalidations.
pub struct Evictor {
    notifier: Notifier,
    numbering: Numbering,
    queues: Mutex<EvictionQueues<Eviction>>,
}

impl Evictor {
    pub fn new(notifier: Notifier, numbering: Numbering) -> Self {
        Self { notifier, numbering, queues: Mutex::new(EvictionQueues::new()) }
    }

    /// Invalidates an inode's attributes at once. With a negative offset the kernel leaves pages alone, and so
    /// waits for no call.
    pub fn forget_attributes(&self, inode: InodeNumber) {
        log_refusal(self.notifier.inval_inode(self.numbering.node(inode), -1, 0));
    }

    /// Queues an eviction. The receiver hears when it has finished, and dropping it does not cancel it.
    pub fn evict(self: &Arc<Self>, inode: InodeNumber, target: Target) -> oneshot::Receiver<()> {
        tracing::debug!(%inode, ?target, "eviction queued");
        let (done, finished) = oneshot::channel();
        let mut queues = self.queues.lock();
        match queues.push(inode, Eviction { target, done }) {
            Start::Nothing => {}
            Start::Thread => self.start_thread(),
            Start::Watcher => {
                tokio::spawn(self.clone().watch());
            }
        }
        finished
    }

    fn start_thread(self: &Arc<Self>) {
        let evictor = self.clone();
        tokio::task::spawn_blocking(move || evictor.work());
    }

    async fn watch(self: Arc<Self>) {
        loop {
            tokio::time::sleep(STALL_TIME).await;
            let mut queues = self.queues.lock();
            let Some(added) = queues.watch() else { return };
            for _ in 0..added {
                self.start_thread();
            }
        }
    }

    fn work(&self) {
        let mut last = None;
        loop {
            // The lock is released at the end of this statement, before the kernel is waited for.
            let next = self.queues.lock().next(last);
            let Some((inode, Eviction { target, done })) = next else { return };
            log_refusal(self.notify(inode, &target));
            tracing::debug!(%inode, ?target, "eviction finished");
            done.send(()).ok();
            last = Some(inode);
        }
    }

    /// Blocks for as long as a call holds the directory's lock, or a page's.
    fn notify(&self, inode: InodeNumber, target: &Target) -> io::Result<()> {
        let node = self.numbering.node(inode);
        match target {
            Target::Name(name) => self.notifier.inval_entry(node, OsStr::from_bytes(name)),
            Target::Pages(range) => {
                // A length of 0 means all the rest.
                let length = i64::try_from(range.end - range.start).unwrap_or(0);
                self.notifier.inval_inode(node, range.start as i64, length)
            }
        }
    }
}

pub fn log_refusal(result: io::Result<()>) {
    if let Err(error) = result {
        tracing::debug!(%error, "the kernel refused an invalidation");
    }
}
