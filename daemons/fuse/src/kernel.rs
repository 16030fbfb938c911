//! Empties the kernel's caches for the client.
//!
//! Dropping a name waits for its directory's lock, and dropping a page for the page's. Each kind has
//! a thread of its own, since a call that holds a directory can be waiting for an eviction of pages.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use bytes::Bytes;
use cpfs_client::Kernel;
use fuser::{INodeNo, Notifier};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use tokio::sync::oneshot;

struct Connection {
    notifier: Notifier,
    root: u64,
}

impl Connection {
    fn node(&self, inode: u64) -> INodeNo {
        if inode == self.root { INodeNo::ROOT } else { INodeNo(inode) }
    }
}

type Task = Box<dyn FnOnce() + Send>;

struct Lane {
    tasks: mpsc::Sender<Task>,
    unfinished: Arc<AtomicUsize>,
}

impl Lane {
    fn start(name: &str) -> io::Result<Self> {
        let (tasks, queue) = mpsc::channel::<Task>();
        std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || queue.into_iter().for_each(|task| task()))?;
        Ok(Self { tasks, unfinished: Arc::default() })
    }

    fn run<Item: Send + 'static>(
        &self,
        connection: Option<&Arc<Connection>>,
        items: Vec<Item>,
        evict: fn(&Connection, Item) -> io::Result<()>,
    ) -> BoxFuture<'static, ()> {
        let is_needed = !items.is_empty() || self.unfinished.load(Ordering::Acquire) > 0;
        let Some(connection) = connection.filter(|_| is_needed).cloned() else { return ready(()).boxed() };
        let ((done, finished), unfinished) = (oneshot::channel(), self.unfinished.clone());
        unfinished.fetch_add(1, Ordering::AcqRel);
        let task = move || {
            items.into_iter().for_each(|item| report(evict(&connection, item)));
            unfinished.fetch_sub(1, Ordering::AcqRel);
            done.send(()).ok();
        };
        self.tasks.send(Box::new(task)).ok();
        finished.map(drop).boxed()
    }
}

fn report(result: io::Result<()>) {
    if let Err(error) = result {
        tracing::debug!(%error, "the kernel refused an invalidation");
    }
}

pub struct FuseKernel {
    /// Until there is a mount, there is nothing to evict.
    connection: OnceLock<Arc<Connection>>,
    pages: Lane,
    names: Lane,
}

impl FuseKernel {
    pub fn start() -> io::Result<Self> {
        Ok(Self {
            connection: OnceLock::new(),
            pages: Lane::start("evict-pages")?,
            names: Lane::start("evict-names")?,
        })
    }

    pub fn connect(&self, notifier: Notifier, root: u64) {
        self.connection.get_or_init(|| Arc::new(Connection { notifier, root }));
    }
}

impl Kernel for FuseKernel {
    /// With a negative offset the kernel leaves pages alone, and so waits for no call.
    fn forget_attributes(&self, inode: u64) {
        if let Some(connection) = self.connection.get() {
            report(connection.notifier.inval_inode(connection.node(inode), -1, 0));
        }
    }

    fn evict_pages(&self, pages: Vec<(u64, Range<u64>)>) -> BoxFuture<'static, ()> {
        self.pages.run(self.connection.get(), pages, |connection, (inode, range)| {
            // A length of 0 means all the rest.
            let length = i64::try_from(range.end - range.start).unwrap_or(0);
            connection.notifier.inval_inode(connection.node(inode), range.start as i64, length)
        })
    }

    fn evict_names(&self, names: Vec<(u64, Bytes)>) -> BoxFuture<'static, ()> {
        self.names.run(self.connection.get(), names, |connection, (directory, name)| {
            connection.notifier.inval_entry(connection.node(directory), OsStr::from_bytes(&name))
        })
    }
}
