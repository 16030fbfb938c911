//! Empties the kernel's caches for the client.
//!
//! Dropping a name waits for its directory's lock, and dropping a page for the page's. So each inode
//! has a queue of its own. One thread takes the queues in turn, and more join it if it is held up.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use cpfs_client::Kernel;
use fuser::{Filesystem, INodeNo, Notifier, Session};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::own_mount::OwnMount;
use crate::terms::Numbering;

const STANDSTILL: Duration = Duration::from_millis(1);
const NOTIFY_PRUNE: u32 = 9;
const PRUNE_HEADER_BYTES: usize = 32;
const INODES_PER_PRUNE: usize = 4096;

enum Victim {
    Pages(Range<u64>),
    Name(Bytes),
}

type Queue = VecDeque<(Victim, oneshot::Sender<()>)>;

#[derive(Default)]
struct Work {
    /// An inode is here for as long as it is in line, or a thread is working through its queue.
    queues: HashMap<u64, Queue>,
    line: VecDeque<u64>,
    /// How many have ever left the line.
    taken: u64,
    is_watched: bool,
    threads: usize,
}

impl Work {
    /// `None` ends the thread.
    fn next(&mut self, last: Option<u64>) -> Option<(u64, (Victim, oneshot::Sender<()>))> {
        let mut inode = last;
        loop {
            if let Some(inode) = inode {
                match self.queues.get_mut(&inode).and_then(Queue::pop_front) {
                    Some(eviction) => return Some((inode, eviction)),
                    None => drop(self.queues.remove(&inode)),
                }
            }
            inode = self.line.pop_front();
            self.taken += 1;
            if inode.is_none() {
                self.threads -= 1;
                return None;
            }
        }
    }
}

struct Connection {
    notifier: Notifier,
    /// For the one notification that fuser lacks.
    device: OwnedFd,
    mount: OwnMount,
    numbering: Numbering,
    /// Held while sizes are refreshed, so that a stuck file takes only one thread.
    refreshing: Arc<tokio::sync::Mutex<()>>,
    is_shedding: AtomicBool,
    work: Mutex<Work>,
}

impl Connection {
    fn node(&self, inode: u64) -> INodeNo {
        self.numbering.node(inode)
    }

    /// Has the kernel forget the inodes that are not in use. It fails before Linux 6.18.
    fn prune(&self, inodes: &[u64]) -> io::Result<()> {
        for inodes in inodes.chunks(INODES_PER_PRUNE) {
            let length = PRUNE_HEADER_BYTES + size_of_val(inodes);
            let header = [length as u32, NOTIFY_PRUNE, 0, 0, inodes.len() as u32, 0, 0, 0];
            let mut message: Vec<u8> = header.into_iter().flat_map(u32::to_ne_bytes).collect();
            message.extend(inodes.iter().flat_map(|inode| self.node(*inode).0.to_ne_bytes()));
            rustix::io::write(&self.device, &message)?;
        }
        Ok(())
    }

    fn enqueue(self: &Arc<Self>, inode: u64, eviction: (Victim, oneshot::Sender<()>)) {
        let work = &mut *self.work.lock();
        match work.queues.entry(inode) {
            Entry::Occupied(queue) => return queue.into_mut().push_back(eviction),
            Entry::Vacant(place) => drop(place.insert([eviction].into())),
        }
        work.line.push_back(inode);
        if work.threads == 0 {
            self.add_thread(work);
        } else if !std::mem::replace(&mut work.is_watched, true) {
            tokio::spawn(self.clone().watch(work.taken));
        }
    }

    fn add_thread(self: &Arc<Self>, work: &mut Work) {
        work.threads += 1;
        let connection = self.clone();
        tokio::task::spawn_blocking(move || connection.work_through());
    }

    /// When the line has stood still, any in it may be held up as well, so the threads double.
    async fn watch(self: Arc<Self>, mut taken: u64) {
        loop {
            tokio::time::sleep(STANDSTILL).await;
            let work = &mut *self.work.lock();
            if work.line.is_empty() {
                return work.is_watched = false;
            } else if std::mem::replace(&mut taken, work.taken) == work.taken {
                let count = work.threads.min(work.queues.len().saturating_sub(work.threads));
                (0..count).for_each(|_| self.add_thread(work));
            }
        }
    }

    fn work_through(&self) {
        let next = |last| self.work.lock().next(last);
        let mut last = None;
        while let Some((inode, (victim, done))) = next(last) {
            report(match victim {
                Victim::Name(name) => self.notifier.inval_entry(self.node(inode), OsStr::from_bytes(&name)),
                Victim::Pages(range) => {
                    // A length of 0 means all the rest.
                    let length = i64::try_from(range.end - range.start).unwrap_or(0);
                    self.notifier.inval_inode(self.node(inode), range.start as i64, length)
                }
            });
            done.send(()).ok();
            last = Some(inode);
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

    pub fn connect(
        &self,
        session: &Session<impl Filesystem>,
        numbering: Numbering,
        path: PathBuf,
    ) -> io::Result<()> {
        let connection = Connection {
            notifier: session.notifier(),
            device: session.as_fd().try_clone_to_owned()?,
            mount: OwnMount::new(path),
            numbering,
            refreshing: Arc::default(),
            is_shedding: AtomicBool::new(false),
            work: Mutex::default(),
        };
        self.connection.get_or_init(|| Arc::new(connection));
        Ok(())
    }

    fn evict(&self, inode: u64, victim: Victim) -> BoxFuture<'static, ()> {
        let Some(connection) = self.connection.get() else { return ready(()).boxed() };
        let (done, finished) = oneshot::channel();
        connection.enqueue(inode, (victim, done));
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

    fn refresh_sizes(&self, inodes: Vec<u64>) -> BoxFuture<'static, ()> {
        let Some(connection) = self.connection.get().cloned() else { return ready(()).boxed() };
        async move {
            let alone = connection.refreshing.clone().lock_owned().await;
            let refresh = move || {
                let nodes: Vec<_> = inodes.into_iter().map(|inode| connection.node(inode)).collect();
                report(connection.mount.refresh_sizes(&nodes));
                drop(alone);
            };
            tokio::task::spawn_blocking(refresh).await.ok();
        }
        .boxed()
    }

    fn shed(&self, inodes: Vec<u64>, is_urgent: bool) {
        let Some(connection) = self.connection.get().cloned() else { return };
        if inodes.is_empty() || connection.is_shedding.swap(true, Ordering::Relaxed) {
            return;
        }
        tokio::task::spawn_blocking(move || {
            if connection.prune(&inodes).is_err() && is_urgent {
                report(connection.mount.drop_unused());
            }
            connection.is_shedding.store(false, Ordering::Relaxed);
        });
    }
}
