//! Flushing files, which ends their write leases: on a recall, when they are idle, or all at once.

use std::iter::once;
use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::InodeNumber;
use cpfs_proto::EndWrites;
use cpfs_proto::mutation::Change;
use futures::future::{join, join_all};

use super::allocation::count_allocated;
use super::durability::{settle, settle_in_background};
use super::submit::{hurry, submit_dirty};
use super::write_mutex::WriteGuard;
use crate::metadata::mutate;
use crate::mount::Mount;
use crate::parts::write_back::WriteStep;
use crate::state::State;

/// Flushes some files of one shard. What goes wrong is reported through their handles.
///
/// 1. Submit what is dirty, wait until it is durable, and settle the redo records.
/// 2. Ask the data servers how much space each file takes.
/// 3. Return the leases, which commits each file's size.
pub async fn flush(mount: &Arc<Mount>, guards: &[&WriteGuard]) {
    debug_assert!(
        guards.windows(2).all(|pair| pair[0].inode().shard() == pair[1].inode().shard()),
        "one mutation returns leases to one shard"
    );
    join_all(guards.iter().map(|guard| settle(mount, guard.inode()))).await;
    let allocated = count_allocated(mount, guards).await;
    let mut reports = Vec::new();
    {
        let mut state = mount.state();
        for guard in guards {
            if let Some(lease) = state.write_back.lease_mut(guard.inode()) {
                reports.extend(lease.begin_return(allocated.get(&guard.inode()).copied().unwrap_or(0)));
            }
        }
    }
    // It fails only with the session, and the server then recovers the files itself.
    if !reports.is_empty()
        && let Err(failure) = mutate(mount, Change::EndWrites(EndWrites { reports })).await
    {
        tracing::warn!(errno = %failure.errno(), "write leases were not returned");
    }
    let mut state = mount.state();
    for guard in guards {
        state.finish_flush(guard.inode());
    }
}

/// Makes everything written so far durable.
pub async fn flush_all(mount: &Arc<Mount>) {
    let batches = {
        let state = mount.state();
        state.write_back.flush_batches(state.write_back.leased_files())
    };
    join_all(batches.into_iter().map(|inodes| flush_batch(mount.clone(), inodes))).await;
}

/// The server wants a file's write lease back.
pub fn heed_recall(mount: &Arc<Mount>, state: &mut State, inode: InodeNumber) {
    tracing::debug!(%inode, "a write lease is recalled");
    match state.write_back.closed_neighbours(inode) {
        Some(closed) => begin_flush_of_closed(mount, state, closed),
        None => begin_flush(mount, state, inode),
    }
}

/// One round of housekeeping.
pub fn tick(mount: &Arc<Mount>, state: &mut State) {
    let due = state.write_back.tick(Instant::now());
    for step in due.steps {
        match step {
            WriteStep::Submit(inode) => submit_dirty(mount, state, inode, u64::MAX),
            WriteStep::Settle(inode) => settle_in_background(mount, state, inode),
            WriteStep::Sync(inode) => {
                if let Some(lease) = state.write_back.lease_mut(inode) {
                    hurry(mount, lease, once(0..u64::MAX));
                }
            }
        }
    }
    for inode in due.open_files {
        begin_flush(mount, state, inode);
    }
    begin_flush_of_closed(mount, state, due.closed_files);
}

/// Begins a task that flushes one file, unless there is one already. Mapped writes that were put off go first.
pub fn begin_flush(mount: &Arc<Mount>, state: &mut State, inode: InodeNumber) {
    let Some(writer) = state.write_back.writer_mut(inode) else { return };
    if !writer.begin_flush() {
        return;
    }
    let written_back = state.write_back_owed_pages(inode);
    let own_mount = mount.clone();
    mount.spawn(async move {
        if let Some(eviction) = written_back {
            eviction.await;
        }
        flush_batch(own_mount, vec![inode]).await;
    });
}

/// Begins the tasks that flush closed files, many to a commit.
fn begin_flush_of_closed(mount: &Arc<Mount>, state: &mut State, closed: Vec<InodeNumber>) {
    for inodes in state.write_back.flush_batches(closed) {
        for inode in &inodes {
            state.write_back.ensure_writer(*inode).begin_flush();
        }
        mount.spawn(flush_batch(mount.clone(), inodes));
    }
}

/// Flushes together the files whose write mutexes are free, and each of the others by itself. Waiting for one mutex
/// while holding others could close a circle with another client.
async fn flush_batch(mount: Arc<Mount>, inodes: Vec<InodeNumber>) {
    let mount = &mount;
    let mut guards = Vec::new();
    let mut busy = Vec::new();
    for inode in inodes {
        match WriteGuard::try_lock(mount, inode) {
            Some(guard) => guards.push(guard),
            None => busy.push(inode),
        }
    }
    let together = async move { flush(mount, &guards.iter().collect::<Vec<_>>()).await };
    let alone = busy.into_iter().map(|inode| async move {
        tracing::debug!(%inode, "a flush waits for the file's write mutex");
        if let Ok(guard) = WriteGuard::lock(mount, inode).await {
            flush(mount, &[&guard]).await;
        }
    });
    join(together, join_all(alone)).await;
}
