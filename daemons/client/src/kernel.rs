//! Emptying the kernel's caches when a lease ends.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_proto::client_message::Kind;
use cpfs_proto::{ClientMessage, Invalidate};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, ready};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::{Client, State};

/// An eviction waits for any of our own calls that holds the directory or a page. That call may be
/// waiting for the very client that waits for this acknowledgement, so it cannot be held for long.
const PATIENCE_WITH_CALLS: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(1);

/// Whoever caches above the client. No method may block, or call the client.
///
/// Evictions of each kind begin when they are asked for, and finish in that order.
pub trait Kernel: Send + Sync {
    fn forget_attributes(&self, inode: u64);
    fn evict_pages(&self, pages: Vec<(u64, Range<u64>)>) -> BoxFuture<'static, ()>;
    /// Each is a directory and a name in it.
    fn evict_names(&self, names: Vec<(u64, Bytes)>) -> BoxFuture<'static, ()>;
}

/// For callers that cache nothing.
pub struct NoKernel;

impl Kernel for NoKernel {
    fn forget_attributes(&self, _: u64) {}

    fn evict_pages(&self, _: Vec<(u64, Range<u64>)>) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    fn evict_names(&self, _: Vec<(u64, Bytes)>) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }
}

pub(crate) struct Eviction {
    since: Instant,
    pages: Shared<BoxFuture<'static, ()>>,
    names: Shared<BoxFuture<'static, ()>>,
    /// Where the names led.
    named: Vec<u64>,
}

impl Client {
    pub(crate) fn invalidate(self: &Arc<Self>, state: &mut State, message: Invalidate) -> Eviction {
        message.inodes.iter().for_each(|inode| state.end_read_lease(*inode, &*self.kernel));
        let named: Vec<_> = message.names.iter().map(|entry| entry.inode).collect();
        let names = message.names.into_iter().map(|entry| (entry.directory, entry.name)).collect();
        let names = if named.is_empty() { ready(()).boxed() } else { self.kernel.evict_names(names) };
        let pages =
            if state.suspects.is_empty() { ready(()).boxed().shared() } else { self.evict_suspects(state) };
        Eviction { since: Instant::now(), pages, names: names.shared(), named }
    }

    /// When it is done, so is every eviction of pages before it.
    pub(crate) fn evict_suspects(self: &Arc<Self>, state: &mut State) -> Shared<BoxFuture<'static, ()>> {
        let inodes = std::mem::take(&mut state.suspects);
        for inode in &inodes {
            state.nodes.entry(*inode).and_modify(|node| node.page_evictions += 1);
        }
        let evicted =
            self.kernel.evict_pages(inodes.iter().map(|inode| (*inode, 0..u64::MAX)).collect()).shared();
        let (client, done) = (self.clone(), evicted.clone());
        self.spawn(async move {
            done.await;
            let mut state = client.state.lock();
            for inode in inodes {
                state
                    .nodes
                    .entry(inode)
                    .and_modify(|node| node.page_evictions = node.page_evictions.saturating_sub(1));
            }
        });
        evicted
    }

    /// Acknowledges one stream's invalidations, in order.
    pub(crate) async fn acknowledge(
        self: Arc<Self>,
        mut evictions: mpsc::UnboundedReceiver<(u64, Eviction)>,
        stream: mpsc::UnboundedSender<ClientMessage>,
    ) {
        while let Some((id, eviction)) = evictions.recv().await {
            let is_overdue = || {
                let patience =
                    if self.state.lock().session.has_calls() { PATIENCE_WITH_CALLS } else { PATIENCE };
                eviction.since.elapsed() >= patience
            };
            let mut done = futures::future::join(eviction.pages.clone(), eviction.names.clone());
            while !is_overdue() && timeout(PATIENCE_WITH_CALLS, &mut done).await.is_err() {}
            if eviction.names.clone().now_or_never().is_none() {
                self.guard_overdue_names(eviction);
            }
            stream.send(ClientMessage { kind: Some(Kind::Invalidated(id)) }).ok();
        }
    }

    /// Until the kernel has dropped the names, `open` must not trust how it got to these inodes.
    fn guard_overdue_names(self: &Arc<Self>, Eviction { names, named, .. }: Eviction) {
        let client = self.clone();
        let count = move |step: i32| {
            let mut state = client.state.lock();
            for inode in &named {
                state
                    .nodes
                    .entry(*inode)
                    .and_modify(|node| node.overdue_names = node.overdue_names.saturating_add_signed(step));
            }
        };
        count(1);
        self.spawn(names.map(move |()| count(-1)));
    }

    /// Returns whether the kernel may have reached the inode by a name that it has now dropped.
    pub async fn wait_for_overdue_names(&self, inode: u64) -> bool {
        let is_overdue = self.state.lock().nodes.get(&inode).is_some_and(|node| node.overdue_names > 0);
        if is_overdue {
            self.kernel.evict_names(Vec::new()).await;
            self.state.lock().nodes.entry(inode).and_modify(|node| node.overdue_names = 0);
        }
        is_overdue
    }
}
