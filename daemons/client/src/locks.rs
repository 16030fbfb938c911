//! flock and fcntl locks. The server decides; the copy here is for telling its successor.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::locks::{LockTable, RangeLock};
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Lock, LockKind, LocksRow, SetLock};
use tokio::sync::OwnedMutexGuard;

use crate::cache::Node;
use crate::session::home_of;
use crate::{Client, Errno, HandleId, Result, State, is_unobserved};

/// A file that has not been released this long after a close has another descriptor.
const RELEASE_TIME: Duration = Duration::from_millis(50);
const RELEASE_POLL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct HeldLocks {
    table: LockTable<u64>,
    /// The handle that each owner last locked through.
    handles: BTreeMap<u64, HandleId>,
    /// Held while an unlock waits for writes, so that a later request cannot overtake it.
    order: Arc<tokio::sync::Mutex<()>>,
}

/// A request for a lock that the server has yet to answer, or whose grant is being undone.
struct LockRequest {
    inode: u64,
    owner: u64,
    handle: HandleId,
    /// Its owner has closed the file since.
    has_closed: bool,
}

/// All such requests, each under a number of its own.
#[derive(Default)]
pub(crate) struct LockRequests(BTreeMap<u64, LockRequest>);

impl LockRequests {
    fn begin(&mut self, handle: HandleId, &Lock { inode, owner, .. }: &Lock) -> u64 {
        let number = self.0.last_key_value().map_or(0, |(last, _)| last + 1);
        self.0.insert(number, LockRequest { inode, owner, handle, has_closed: false });
        number
    }

    fn note_close(&mut self, is_closed: impl Fn(&LockRequest) -> bool) {
        for request in self.0.values_mut() {
            request.has_closed |= is_closed(request);
        }
    }

    fn has_closed(&self, number: u64) -> bool {
        self.0.get(&number).is_some_and(|request| request.has_closed)
    }

    /// Whether an earlier request with this lock's owner number has lost its owner. The kernel reuses those
    /// numbers, so undoing that request would release this lock too.
    fn follows_closed(&self, number: u64, lock: &Lock) -> bool {
        let mut earlier = self.0.range(..number).map(|(_, request)| request);
        earlier
            .any(|request| request.has_closed && request.inode == lock.inode && request.owner == lock.owner)
    }
}

/// Takes a request off the list when its call ends.
struct Listed<'a> {
    client: &'a Client,
    number: u64,
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.client.state.lock().lock_requests.0.remove(&self.number);
    }
}

impl From<LocksRow> for HeldLocks {
    fn from(row: LocksRow) -> Self {
        let handles = row.handles.into_iter().map(|(owner, handle)| (owner, HandleId(handle))).collect();
        let mut held = Self { handles, ..Self::default() };
        row.locks.iter().for_each(|lock| held.table.lock(range_lock(lock)));
        held
    }
}

fn range_lock(lock: &Lock) -> RangeLock<u64> {
    let Lock { owner, first, last, pid, .. } = *lock;
    RangeLock { owner, first, last, exclusive: lock.kind() == LockKind::Exclusive, pid }
}

fn whole_file(inode: u64, owner: u64) -> Lock {
    Lock { inode, owner, first: 0, last: u64::MAX, kind: LockKind::Unlock as i32, pid: 0 }
}

impl Node {
    /// The owners on this client that are in a lock's way.
    pub fn blockers_of(&self, lock: &Lock) -> Vec<u64> {
        let held = self.held_locks().filter(|held| held.owner != lock.owner);
        let overlapping = held.filter(|held| held.first <= lock.last && lock.first <= held.last);
        overlapping
            .filter(|held| [held.kind(), lock.kind()].contains(&LockKind::Exclusive))
            .map(|held| held.owner)
            .collect()
    }

    pub fn held_locks(&self) -> impl Iterator<Item = Lock> {
        self.locks.iter().flat_map(|locks| locks.table.locks()).map(|held| {
            let kind = if held.exclusive { LockKind::Exclusive } else { LockKind::Shared } as i32;
            Lock {
                inode: self.inode.number,
                owner: held.owner,
                first: held.first,
                last: held.last,
                kind,
                pid: held.pid,
            }
        })
    }
}

impl State {
    pub fn lose_locks(&mut self, shard: u8) {
        let nodes = self.nodes.iter_mut().filter(|(inode, _)| home_of(**inode) == shard);
        let lost = nodes.filter_map(|(inode, node)| Some((*inode, node.locks.take()?)));
        for (inode, locks) in lost.collect::<Vec<_>>() {
            for handle in locks.handles.values() {
                self.handles.entry(*handle).and_modify(|handle| handle.is_broken = true);
                self.record_handle(*handle);
            }
            self.record_locks(inode);
        }
    }

    fn is_blocked_by_closed_file(&self, lock: &Lock) -> bool {
        let Some(node) = self.nodes.get(&lock.inode) else { return false };
        let Some(locks) = &node.locks else { return false };
        let closed_at = |owner: &u64| self.handles.get(locks.handles.get(owner)?)?.closed_at;
        node.blockers_of(lock).iter().filter_map(closed_at).any(|closed| closed.elapsed() < RELEASE_TIME)
    }

    fn record_locks(&mut self, inode: u64) {
        let Some(node) = self.nodes.get(&inode).filter(|_| self.session.trail.is_kept()) else { return };
        let owners = node.locks.iter().flat_map(|locks| &locks.handles);
        let handles = owners.map(|(owner, handle)| (*owner, handle.0)).collect();
        match node.held_locks().collect::<Vec<_>>() {
            locks if locks.is_empty() => self.session.trail.remove::<LocksRow>(inode),
            locks => self.session.trail.put(inode, &LocksRow { locks, handles }),
        }
    }
}

impl Client {
    /// The `inode` of the lock is taken from the handle. With `wait`, EAGAIN is held back for a
    /// moment, so that a blocking caller can simply ask again.
    pub async fn set_lock(self: &Arc<Self>, handle: HandleId, lock: Lock, wait: bool) -> Result {
        let lock = Lock { inode: self.state.lock().handle(handle)?.inode, ..lock };
        if lock.kind() == LockKind::Unlock {
            return self.unlock(lock, None).await;
        }
        let number = self.state.lock().lock_requests.begin(handle, &lock);
        let _listed = Listed { client: self, number };
        while self.state.lock().lock_requests.follows_closed(number, &lock) {
            tokio::time::sleep(RELEASE_POLL).await;
        }
        self.acquire(handle, lock, wait).await?;
        let is_ownerless = self.state.lock().lock_requests.has_closed(number);
        if is_ownerless && is_unobserved() {
            // Its caller was killed, and the close that would have released it has gone by.
            return self.unlock(whole_file(lock.inode, lock.owner), Some(handle)).await;
        }
        self.evict_for_lock(lock.inode).await;
        Ok(())
    }

    async fn acquire(&self, handle: HandleId, lock: Lock, wait: bool) -> Result {
        self.await_closes(&lock).await;
        loop {
            let session = self.state.lock().session.id_for(lock.inode);
            self.call(Operation::SetLock(SetLock { lock: Some(lock), wait })).await?;
            let mut state = self.state.lock();
            // It may have been granted to a session that has ended since.
            if state.session.id_for(lock.inode) == session {
                let locks = state.node(lock.inode)?.locks.get_or_insert_default();
                locks.table.lock(range_lock(&lock));
                locks.handles.insert(lock.owner, handle);
                state.record_locks(lock.inode);
                return Ok(());
            }
        }
    }

    /// The lock that stands in this one's way.
    pub async fn test_lock(&self, handle: HandleId, lock: Lock) -> Result<Option<Lock>> {
        let lock = Lock { inode: self.state.lock().handle(handle)?.inode, ..lock };
        self.await_closes(&lock).await;
        match self.call(Operation::TestLock(lock)).await?.answer {
            Some(Answer::Conflict(conflict)) => Ok(Some(conflict)),
            None => Ok(None),
            Some(_) => Err(Errno::IO),
        }
    }

    /// Whether an owner holds a lock of the other kind, shared or exclusive, that this one would convert.
    pub fn converts_lock(&self, handle: HandleId, lock: Lock) -> Result<bool> {
        let mut state = self.state.lock();
        let inode = state.handle(handle)?.inode;
        Ok(state.node(inode)?.held_locks().any(|held| held.owner == lock.owner && held.kind != lock.kind))
    }

    /// A process that closes any descriptor of a file loses its fcntl locks on it.
    pub async fn unlock_owner(self: &Arc<Self>, inode: u64, owner: u64) -> Result {
        self.state
            .lock()
            .lock_requests
            .note_close(|request| request.inode == inode && request.owner == owner);
        self.unlock(whole_file(inode, owner), None).await
    }

    pub(crate) async fn unlock_handle(self: &Arc<Self>, inode: u64, handle: HandleId) -> Result {
        let owners: Vec<_> = {
            let mut state = self.state.lock();
            state.lock_requests.note_close(|request| request.handle == handle);
            let owners =
                state.nodes.get(&inode).and_then(|node| node.locks.as_ref()).map(|locks| &locks.handles);
            owners
                .into_iter()
                .flatten()
                .filter(|(_, through)| **through == handle)
                .map(|(owner, _)| *owner)
                .collect()
        };
        let unlocks = owners.into_iter().map(|owner| self.unlock(whole_file(inode, owner), Some(handle)));
        futures::future::join_all(unlocks).await.into_iter().collect()
    }

    /// Waits for the unlocks that are on their way. `close` returns before the kernel releases the file, so
    /// that includes the release of any file that is in this lock's way and has just been closed.
    async fn await_closes(&self, lock: &Lock) {
        let began = Instant::now();
        while began.elapsed() < RELEASE_TIME && self.state.lock().is_blocked_by_closed_file(lock) {
            tokio::time::sleep(RELEASE_POLL).await;
        }
        drop(self.take_order(lock.inode).await);
    }

    async fn take_order(&self, inode: u64) -> Option<OwnedMutexGuard<()>> {
        let order = self.state.lock().nodes.get(&inode)?.locks.as_ref()?.order.clone();
        Some(order.lock_owned().await)
    }

    /// The kernel gives a closed file's owner number to the next, so a last close names its handle.
    async fn unlock(self: &Arc<Self>, lock: Lock, through: Option<HandleId>) -> Result {
        let order = self.take_order(lock.inode).await;
        let was_exclusive = {
            let state = self.state.lock();
            let is_held = |locks: &&HeldLocks| {
                locks
                    .handles
                    .get(&lock.owner)
                    .is_some_and(|last| through.is_none_or(|handle| handle == *last))
            };
            let locks = state.nodes.get(&lock.inode).and_then(|node| node.locks.as_deref());
            let Some(locks) = locks.filter(is_held) else { return Ok(()) };
            locks.table.locks().iter().any(|held| held.owner == lock.owner && held.exclusive)
        };
        if was_exclusive {
            self.publish_mapped_writes(lock.inode).await;
        }
        // The next holder must find what was written and unlinked, even if this client dies now.
        self.drain(lock.inode, 0..u64::MAX).await;
        self.after_deferred(|_| ()).await;
        let call = {
            let mut state = self.state.lock();
            if let Some(locks) = &mut state.node(lock.inode)?.locks {
                locks.table.unlock(lock.owner, lock.first, lock.last);
                if locks.table.locks().iter().all(|held| held.owner != lock.owner) {
                    locks.handles.remove(&lock.owner);
                }
            }
            state.record_locks(lock.inode);
            state.call(Operation::SetLock(SetLock { lock: Some(lock), wait: false }))
        };
        drop(order);
        call.await.map(drop)
    }
}
