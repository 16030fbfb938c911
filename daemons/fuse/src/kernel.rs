//! Empties the kernel's caches for the client.
//!
//! Dropping a name waits for its directory's lock, and dropping a page for the page's. So each inode
//! has a queue of its own, and one that is held up holds up no other.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use cpfs_client::Kernel;
use fuser::{INodeNo, Notifier};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use tokio::sync::oneshot;

enum Victim {
    Pages(Range<u64>),
    Name(Bytes),
}

type Queue = VecDeque<(Victim, oneshot::Sender<()>)>;

struct Connection {
    notifier: Notifier,
    root: u64,
    /// An inode is here for as long as a thread is working through its queue.
    queues: Mutex<HashMap<u64, Queue>>,
}

impl Connection {
    fn node(&self, inode: u64) -> INodeNo {
        if inode == self.root { INodeNo::ROOT } else { INodeNo(inode) }
    }

    fn work_through(&self, inode: u64) {
        let next = || {
            let mut queues = self.queues.lock();
            let next = queues.get_mut(&inode)?.pop_front();
            next.or_else(|| queues.remove(&inode).and(None))
        };
        while let Some((victim, done)) = next() {
            report(match victim {
                Victim::Name(name) => self.notifier.inval_entry(self.node(inode), OsStr::from_bytes(&name)),
                Victim::Pages(range) => {
                    // A length of 0 means all the rest.
                    let length = i64::try_from(range.end - range.start).unwrap_or(0);
                    self.notifier.inval_inode(self.node(inode), range.start as i64, length)
                }
            });
            done.send(()).ok();
        }
    }
}

fn report(result: io::Result<()>) {
    if let Err(error) = result {
        tracing::debug!(%error, "the kernel refused an invalidation");
    }
}

/// The kernel's version of FUSE, and the flags that it offered.
pub type Handshake = ((u32, u32), u64);

#[derive(Default)]
pub struct FuseKernel {
    /// Until there is a mount, there is nothing to evict.
    connection: OnceLock<Arc<Connection>>,
    handshake: OnceLock<Handshake>,
    has_stopped_calls: AtomicBool,
}

impl FuseKernel {
    pub fn shake_hands(&self, handshake: Handshake) {
        self.handshake.get_or_init(|| handshake);
    }

    pub fn handshake(&self) -> Handshake {
        self.handshake.get().copied().unwrap_or_default()
    }

    /// From now on calls are left unanswered, for a successor.
    pub fn stop_calls(&self) {
        self.has_stopped_calls.store(true, Ordering::Relaxed);
    }

    pub fn has_stopped_calls(&self) -> bool {
        self.has_stopped_calls.load(Ordering::Relaxed)
    }

    pub fn connect(&self, notifier: Notifier, root: u64) {
        self.connection.get_or_init(|| Arc::new(Connection { notifier, root, queues: Mutex::default() }));
    }

    fn evict(&self, inode: u64, victim: Victim) -> BoxFuture<'static, ()> {
        let Some(connection) = self.connection.get() else { return ready(()).boxed() };
        let (done, finished) = oneshot::channel();
        match connection.queues.lock().entry(inode) {
            Entry::Occupied(queue) => queue.into_mut().push_back((victim, done)),
            Entry::Vacant(place) => {
                place.insert([(victim, done)].into());
                let connection = connection.clone();
                tokio::task::spawn_blocking(move || connection.work_through(inode));
            }
        }
        // Exempt from the runtime's budget, so that a poll always tells whether it has finished.
        tokio::task::unconstrained(finished).map(drop).boxed()
    }
}

impl Kernel for FuseKernel {
    /// With a negative offset the kernel leaves pages alone, and so waits for no call.
    fn forget_attributes(&self, inode: u64) {
        if let Some(connection) = self.connection.get() {
            report(connection.notifier.inval_inode(connection.node(inode), -1, 0));
        }
    }

    fn evict_pages(&self, inode: u64, range: Range<u64>) -> BoxFuture<'static, ()> {
        self.evict(inode, Victim::Pages(range))
    }

    fn evict_name(&self, directory: u64, name: Bytes) -> BoxFuture<'static, ()> {
        self.evict(directory, Victim::Name(name))
    }
}
