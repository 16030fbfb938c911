//! Emptying the kernel's caches when a lease ends.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cpfs_proto::client_message::Kind;
use cpfs_proto::{ClientMessage, Entry, FileKind, Invalidate, Reply};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all, ready};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::{Client, State};

/// An eviction waits for any of our own calls that holds the directory or a page. That call may be
/// waiting for the very client that waits for this acknowledgement, so it cannot be held for long.
const PATIENCE_WITH_CALLS: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(1);
/// The call that waits this long holds the directory itself.
const PATIENCE_AT_GATE: Duration = Duration::from_millis(250);
/// An open that found a name just before its eviction reaches us after it.
const WALK_TIME: Duration = Duration::from_secs(2);
/// As many as the longest path has.
const MOST_ANCESTORS: usize = 2048;

/// The longest that a kernel keeps a new file's attributes on its word alone.
const NEWBORN_TIME: Duration = Duration::from_millis(400);

/// Whoever caches above the client. No method may block, or call the client.
///
/// An eviction begins when it is asked for. Those of one file or directory finish in order.
pub trait Kernel: Send + Sync {
    fn forget_attributes(&self, inode: u64);
    /// Pages that were changed through a mapping are written first.
    fn evict_pages(&self, inode: u64, range: Range<u64>) -> BoxFuture<'static, ()>;
    fn evict_name(&self, directory: u64, name: Bytes) -> BoxFuture<'static, ()>;

    /// Has the kernel ask for these files' sizes now, since it does not before an append.
    fn refresh_sizes(&self, _inodes: Vec<u64>) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    /// Asks the kernel to forget those of the inodes that are not in use. If `is_urgent`, others may go too.
    fn shed(&self, _inodes: Vec<u64>, _is_urgent: bool) {}
}

/// For callers that cache nothing.
pub struct NoKernel;

impl Kernel for NoKernel {
    fn forget_attributes(&self, _: u64) {}

    fn evict_pages(&self, _: u64, _: Range<u64>) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    fn evict_name(&self, _: u64, _: Bytes) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }
}

pub(crate) type Eviction = Shared<BoxFuture<'static, ()>>;

/// Those that have begun. Finished ones are pruned as time passes.
#[derive(Default)]
pub(crate) struct Evictions {
    /// The latest of each file.
    pages: BTreeMap<u64, Eviction>,
    /// Each with the inode that the name led to.
    names: Vec<(Entry, Eviction)>,
    /// Names that others have been told are gone, and when each was last seen to be still there.
    overdue: Vec<(Entry, Eviction, Instant)>,
    /// By directory, the latest that must end before the next walk through it: of a name that another client has
    /// unlinked under a claim, or that the kernel has wrong after a rename of its own.
    gates: BTreeMap<u64, Eviction>,
}

fn is_underway(eviction: &Eviction) -> bool {
    eviction.clone().now_or_never().is_none()
}

impl Evictions {
    pub fn prune(&mut self) {
        self.pages.retain(|_, eviction| is_underway(eviction));
        self.gates.retain(|_, eviction| is_underway(eviction));
        self.names.retain(|(_, eviction)| is_underway(eviction));
        self.overdue.retain_mut(|(_, eviction, seen)| {
            if is_underway(eviction) {
                *seen = Instant::now();
            }
            seen.elapsed() < WALK_TIME
        });
    }

    fn add_overdue(&mut self, (entry, eviction): (Entry, Eviction)) {
        self.overdue.push((entry, eviction, Instant::now()));
    }

    pub fn of_pages(&self) -> Vec<Eviction> {
        self.pages.values().cloned().collect()
    }

    pub fn has_name_of(&self, inode: u64) -> bool {
        self.names.iter().any(|(old, eviction)| old.inode == inode && is_underway(eviction))
    }

    pub fn has_pages_of(&self, inode: u64) -> bool {
        self.pages.get(&inode).is_some_and(is_underway)
    }
}

/// What must happen before an invalidation is acknowledged.
pub(crate) struct Duty {
    id: u64,
    since: Instant,
    pages: Vec<Eviction>,
    names: Vec<(Entry, Eviction)>,
}

impl Client {
    pub(crate) fn invalidate(&self, state: &mut State, shard: u8, message: Invalidate) -> Duty {
        message.inodes.iter().for_each(|inode| state.end_lease_on(shard, *inode, &*self.kernel));
        message.moved.iter().for_each(|inode| state.doubt_layout(*inode));
        let names: Vec<_> = message.names.into_iter().map(|entry| self.evict_name(state, entry)).collect();
        if let Some((entry, eviction)) = names.last().filter(|_| message.was_deferred) {
            state.evictions.gates.insert(entry.directory, eviction.clone());
        }
        Duty { id: message.id, since: Instant::now(), pages: self.evict_suspects(state), names }
    }

    /// A new file's attributes come with its name, and the kernel ignores an invalidation that overtakes them.
    pub(crate) fn forget_newborn(&self, state: &mut State) {
        let mut unused = None;
        while let Some((_, inode)) = state.newborn.pop_front_if(|(made, _)| made.elapsed() >= NEWBORN_TIME) {
            self.kernel.forget_attributes(inode);
            // Until its handle is used, its maker may be frozen and the kernel not have it yet.
            let inodes = || {
                state.handles.values().filter(|it| !it.was_used).map(|it| it.inode).collect::<BTreeSet<_>>()
            };
            if unused.get_or_insert_with(inodes).contains(&inode) {
                state.newborn.push_back((Instant::now(), inode));
            }
        }
    }

    pub(crate) fn evict_suspects(&self, state: &mut State) -> Vec<Eviction> {
        std::mem::take(&mut state.suspects).into_iter().map(|inode| self.evict_pages(state, inode)).collect()
    }

    pub(crate) fn evict_pages(&self, state: &mut State, inode: u64) -> Eviction {
        let eviction = self.kernel.evict_pages(inode, 0..u64::MAX).shared();
        state.evictions.pages.insert(inode, eviction.clone());
        if let Some(watch) = state.page_watch(inode) {
            watch.note_eviction();
        }
        eviction
    }

    fn evict_name(&self, state: &mut State, entry: Entry) -> (Entry, Eviction) {
        let eviction = self.kernel.evict_name(entry.directory, entry.name.clone()).shared();
        state.evictions.names.push((entry.clone(), eviction.clone()));
        (entry, eviction)
    }

    /// Before a directory's attributes are given out. A kernel that has them goes on to the names that it has kept.
    pub(crate) async fn pass_gate(&self, directory: u64) {
        let eviction = self.state.lock().evictions.gates.get(&directory).cloned();
        if let Some(eviction) = eviction {
            timeout(PATIENCE_AT_GATE, eviction).await.ok();
        }
    }

    /// After a lock is granted on a file. It may guard any other, so none may keep older pages.
    pub(crate) async fn evict_for_lock(self: &Arc<Self>, inode: u64) {
        let (own, all) = {
            let mut state = self.state.lock();
            self.evict_suspects(&mut state);
            (state.evictions.pages.get(&inode).cloned(), state.evictions.of_pages())
        };
        // One that takes longer is behind a read of another file, which waits for a dead client.
        timeout(PATIENCE, join_all(all)).await.ok();
        join_all(own).await;
        self.refresh_sizes().await;
    }

    /// A rename holds its directories, so it outlasts any eviction of its names. The kernel then moves
    /// what it had under the old name, which was no longer there.
    pub(crate) fn follow_rename(&self, names: &[Entry]) {
        let mut state = self.state.lock();
        let is_renamed = |old: &Entry| names.iter().any(|new| is_same_name(old, new));
        let stale =
            state.evictions.names.iter().filter(|(old, eviction)| is_renamed(old) && is_underway(eviction));
        for inode in stale.map(|(old, _)| old.inode).collect::<Vec<_>>() {
            for entry in names {
                let overdue = self.evict_name(&mut state, Entry { inode, ..entry.clone() });
                state.evictions.gates.insert(entry.directory, overdue.1.clone());
                state.evictions.add_overdue(overdue);
            }
        }
    }

    /// Acknowledges one stream's invalidations, in order.
    pub(crate) async fn acknowledge(
        self: Arc<Self>,
        mut duties: mpsc::UnboundedReceiver<Duty>,
        stream: mpsc::UnboundedSender<ClientMessage>,
    ) {
        while let Some(Duty { id, since, pages, mut names }) = duties.recv().await {
            let is_overdue = || {
                let has_calls = self.state.lock().session.has_calls();
                since.elapsed() >= if has_calls { PATIENCE_WITH_CALLS } else { PATIENCE }
            };
            let mut done =
                join_all(names.iter().map(|(_, eviction)| eviction.clone()).chain(pages).collect::<Vec<_>>());
            while !is_overdue() && timeout(PATIENCE_WITH_CALLS, &mut done).await.is_err() {}
            names.retain(|(_, eviction)| is_underway(eviction));
            names.into_iter().for_each(|name| self.state.lock().evictions.add_overdue(name));
            stream.send(ClientMessage { kind: Some(Kind::Invalidated(id)) }).ok();
        }
    }

    /// After a change that took names away. If another client had just changed one of them, the kernel
    /// lowers the link count of the inode that it used to lead to, and not of the right one.
    pub(crate) fn correct_links(&self, names: &[Entry], reply: &Reply) {
        let is_changed = |inode| {
            reply.inodes.iter().filter_map(|fact| fact.inode.as_ref()).any(|record| record.number == inode)
        };
        let former = self.names_being_evicted(|old| {
            is_changed(old.inode) || names.iter().any(|name| is_same_name(old, name))
        });
        if !former.is_empty() {
            self.forget_attributes_in(Some(reply));
        }
        for entry in former {
            self.kernel.forget_attributes(entry.inode);
        }
    }

    /// Names that the kernel may still have though they have changed, each with the inode that it led to.
    pub fn names_being_evicted(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let state = self.state.lock();
        let names = state.evictions.names.iter();
        names
            .filter(|(old, eviction)| is_wanted(old) && is_underway(eviction))
            .map(|(old, _)| old.clone())
            .collect()
    }

    /// Waits until the kernel has dropped a name that has changed.
    pub async fn await_eviction(&self, name: &Entry) {
        let evictions: Vec<_> = {
            let state = self.state.lock();
            state
                .evictions
                .names
                .iter()
                .filter(|(old, _)| old == name)
                .map(|(_, eviction)| eviction.clone())
                .collect()
        };
        join_all(evictions).await;
    }

    /// Whether the kernel may have reached an inode by a name that others have been told is gone.
    pub fn may_be_misnamed(&self, inode: u64) -> bool {
        self.stale_name_above(inode).is_some()
    }

    /// Such a name: the inode's own if possible, or else that of something on a path to it.
    pub fn stale_name_above(&self, inode: u64) -> Option<Entry> {
        let state = self.state.lock();
        let overdue = || state.evictions.overdue.iter().map(|(old, ..)| old);
        let own = overdue().find(|old| old.inode == inode);
        own.or_else(|| overdue().find(|old| state.may_lead_to(old.inode, inode))).cloned()
    }
}

fn is_same_name(one: &Entry, other: &Entry) -> bool {
    one.directory == other.directory && one.name == other.name
}

impl State {
    /// Whether a path to `inode` may pass through `step`.
    fn may_lead_to(&self, step: u64, inode: u64) -> bool {
        let record = |inode: u64| self.nodes.get(&inode).map(|node| &node.inode);
        let is_directory = |inode: u64| record(inode).is_some_and(|record| record.is(FileKind::Directory));
        if !is_directory(step) || !is_directory(inode) {
            // Only a directory knows its parent, and a symbolic link may lead anywhere.
            return record(step).is_some_and(|record| !record.is(FileKind::File));
        }
        let ancestors = std::iter::successors(Some(inode), |inode| Some(record(*inode)?.parent));
        // The records are of different times, so they may form a loop.
        ancestors.take(MOST_ANCESTORS).any(|ancestor| ancestor == step)
    }
}
