//! Taking and releasing flock and fcntl locks. `parts::locks` defines the terms.
//!
//! A lock may guard any file. So an unlock waits for what was written under it, and a grant waits until the kernel
//! has dropped what it had cached before.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::InodeNumber;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Lock, LockKind, SetLock};
use futures::future::join_all;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{sleep, timeout};

use super::append_sizes::refresh_sizes;
use crate::current_call::is_unobserved;
use crate::data::make_safe;
use crate::data::pages::publish_mapped_writes;
use crate::failure::{Failure, Fallible};
use crate::metadata::{await_deferred, request};
use crate::mount::Mount;
use crate::parts::handles::HandleId;
use crate::parts::locks::{RequestNumber, WaitNumber};
use crate::state::State;

/// A handle that has not been released this long after a close has another descriptor.
const RELEASE_TIME: Duration = Duration::from_millis(50);
const RELEASE_POLL: Duration = Duration::from_millis(1);
/// An eviction that takes longer is behind a read of another file, which waits for a dead client.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(1);

/// An owner's wait for a lock. The owner counts as waiting until this is dropped.
pub struct LockWait {
    mount: Arc<Mount>,
    number: WaitNumber,
}

impl Drop for LockWait {
    fn drop(&mut self) {
        self.mount.state().locks.end_wait(self.number);
    }
}

/// A request for a lock, which is listed in `LockRequests` until this is dropped.
struct ListedRequest<'a> {
    mount: &'a Mount,
    number: RequestNumber,
}

impl Drop for ListedRequest<'_> {
    fn drop(&mut self) {
        self.mount.state().lock_requests.end(self.number);
    }
}

/// The same lock, on a handle's file.
fn on_file_of(state: &mut State, handle: HandleId, lock: Lock) -> Fallible<Lock> {
    Ok(Lock { inode: state.inode_of(handle)?.0, ..lock })
}

fn whole_file_unlock(inode: InodeNumber, owner: u64) -> Lock {
    Lock { inode: inode.0, owner, first: 0, last: u64::MAX, kind: LockKind::Unlock as i32, pid: 0 }
}

pub async fn set_lock(mount: &Arc<Mount>, handle: HandleId, lock: Lock, wait: bool) -> Fallible {
    let lock = on_file_of(&mut mount.state(), handle, lock)?;
    if lock.kind() == LockKind::Unlock {
        return unlock(mount, lock, None).await;
    }
    let number = mount.state().lock_requests.begin(&lock, handle);
    let _listed = ListedRequest { mount, number };
    while mount.state().lock_requests.follows_closed(number, &lock) {
        sleep(RELEASE_POLL).await;
    }
    acquire(mount, handle, lock, wait).await?;
    let is_ownerless = mount.state().lock_requests.has_closed(number);
    if is_ownerless && is_unobserved() {
        // Its caller was killed, and the close that would have released it has gone by.
        return unlock(mount, whole_file_unlock(lock.inode(), lock.owner), Some(handle)).await;
    }
    evict_for_lock(mount, lock.inode()).await;
    Ok(())
}

async fn acquire(mount: &Mount, handle: HandleId, lock: Lock, wait: bool) -> Fallible {
    let inode = lock.inode();
    await_unlocks(mount, &lock).await;
    loop {
        let session = mount.state().sessions.number_for(inode);
        request(mount, Operation::SetLock(SetLock { lock: Some(lock), wait })).await?;
        let mut guard = mount.state();
        let state = &mut *guard;
        // It may have been granted to a session that has ended since.
        if state.sessions.number_for(inode) == session {
            state.cache.present(inode)?;
            state.locks.grant(&lock, handle);
            state.locks.record(inode, &mut state.log);
            return Ok(());
        }
    }
}

/// Follows the grant of a lock on a file. The lock may guard any other, so none may keep older pages.
async fn evict_for_lock(mount: &Arc<Mount>, inode: InodeNumber) {
    let own;
    let all;
    {
        let mut state = mount.state();
        state.evict_unleased_pages();
        own = state.evictions.of_file(inode);
        all = state.evictions.of_all_files();
    }
    if timeout(EVICTION_TIMEOUT, join_all(all)).await.is_err() {
        tracing::debug!(%inode, "a lock stops waiting for the eviction of other files' pages");
    }
    if let Some(eviction) = own {
        eviction.await;
    }
    refresh_sizes(mount).await;
}

pub async fn test_lock(mount: &Mount, handle: HandleId, lock: Lock) -> Fallible<Option<Lock>> {
    let lock = on_file_of(&mut mount.state(), handle, lock)?;
    await_unlocks(mount, &lock).await;
    match request(mount, Operation::TestLock(lock)).await?.answer {
        Some(Answer::Conflict(conflict)) => Ok(Some(conflict)),
        None => Ok(None),
        Some(_) => Err(Failure::wrong_answer()),
    }
}

pub fn converts_lock(mount: &Mount, handle: HandleId, lock: Lock) -> Fallible<bool> {
    let mut state = mount.state();
    let lock = on_file_of(&mut state, handle, lock)?;
    state.cache.present(lock.inode())?;
    Ok(state.locks.converts(&lock))
}

pub fn begin_wait(mount: &Arc<Mount>, handle: HandleId, lock: Lock) -> Fallible<LockWait> {
    let mut state = mount.state();
    let lock = on_file_of(&mut state, handle, lock)?;
    let number = state.locks.begin_wait(lock)?;
    tracing::debug!(inode = %lock.inode(), owner = lock.owner, "waiting for a lock");
    Ok(LockWait { mount: mount.clone(), number })
}

/// Waits for the unlocks that are on their way. `close` returns before the kernel releases the handle, so that
/// includes the release of any handle that is in this lock's way and has just been closed.
async fn await_unlocks(mount: &Mount, lock: &Lock) {
    let began = Instant::now();
    while began.elapsed() < RELEASE_TIME && is_blocked_by_closed_handle(mount, lock) {
        sleep(RELEASE_POLL).await;
    }
    drop(take_unlock_mutex(mount, lock.inode()).await);
}

fn is_blocked_by_closed_handle(mount: &Mount, lock: &Lock) -> bool {
    let state = mount.state();
    let closed_at = |handle| state.handles.get(handle).ok()?.closed_at();
    state.locks.blocking_handles(lock).filter_map(closed_at).any(|closed| closed.elapsed() < RELEASE_TIME)
}

async fn take_unlock_mutex(mount: &Mount, inode: InodeNumber) -> Option<OwnedMutexGuard<()>> {
    let mutex = mount.state().locks.unlock_mutex(inode)?;
    Some(mutex.lock_owned().await)
}

pub async fn unlock_owner(mount: &Arc<Mount>, inode: InodeNumber, owner: u64) -> Fallible {
    mount.state().lock_requests.note_owner_closed(inode, owner);
    unlock(mount, whole_file_unlock(inode, owner), None).await
}

/// Releases the locks of each owner that last locked through a handle.
pub(super) async fn unlock_handle(mount: &Arc<Mount>, inode: InodeNumber, handle: HandleId) -> Fallible {
    let owners = {
        let mut state = mount.state();
        state.lock_requests.note_handle_closed(handle);
        state.locks.owners_through(inode, handle)
    };
    let unlocks =
        owners.into_iter().map(|owner| unlock(mount, whole_file_unlock(inode, owner), Some(handle)));
    join_all(unlocks).await.into_iter().collect()
}

/// The kernel gives a closed file's owner number to the next, so a last close names its handle in `through`.
async fn unlock(mount: &Arc<Mount>, lock: Lock, through: Option<HandleId>) -> Fallible {
    let inode = lock.inode();
    let unlocking = take_unlock_mutex(mount, inode).await;
    let Some(held) = mount.state().locks.strongest(inode, lock.owner, through) else { return Ok(()) };
    if held == LockKind::Exclusive {
        publish_mapped_writes(mount, inode).await;
    }
    // The next holder must find what was written and unlinked, even if this client dies now.
    make_safe(mount, inode).await;
    await_deferred(mount).await;
    let reply = {
        let mut guard = mount.state();
        let state = &mut *guard;
        state.cache.present(inode)?;
        state.locks.unlock(&lock);
        state.locks.record(inode, &mut state.log);
        state.send(Operation::SetLock(SetLock { lock: Some(lock), wait: false }))
    };
    drop(unlocking);
    reply.await?;
    Ok(())
}
