//! A call of `write`. A sole writer buffers under an exclusive lease, and several write through under shared ones.

use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::BeginWrite;
use cpfs_proto::mutation::Change;

use super::flush::flush;
use super::pages::evict_stale_pages;
use super::quota::make_room;
use super::submit::{hurry_oldest, submit_dirty, write_out};
use super::write_mutex::WriteGuard;
use crate::current_call::CallNumber;
use crate::failure::Fallible;
use crate::metadata::mutate;
use crate::mount::Mount;
use crate::parts::pages::Route;
use crate::parts::write_back::{FILE_BUFFER_BYTES, Lease};
use crate::state::{Buffered, IncomingWrite, Position};

/// Returns where the bytes went.
pub async fn write(mount: &Arc<Mount>, write: &mut IncomingWrite) -> Fallible<Range<u64>> {
    let Some(inode) = begin_call(mount, write)? else {
        tracing::debug!("a write is left for the successor");
        return std::future::pending().await;
    };
    let written = lease_and_write(mount, write).await;
    mount.state().write_back.end_call();
    if let Some(overlay) = write.overlay {
        evict_stale_pages(mount, inode, write.route, overlay).await;
    } else if let Ok(range) = &written
        && write.route == Route::Bypass
        && has_pages(mount, inode)
    {
        // The file's first read came while the write was on its way.
        mount.kernel.evict_pages(inode.0, range.clone()).await;
    }
    written
}

/// Returns the write's file, or `None` if the write is held back.
fn begin_call(mount: &Mount, write: &IncomingWrite) -> Fallible<Option<InodeNumber>> {
    let mut state = mount.state();
    let inode = state.inode_of(write.handle)?;
    if write.position == Position::End {
        state.note_append(inode);
    }
    if state.holds_back_write(inode, write.route) {
        return Ok(None);
    }
    state.write_back.begin_call();
    Ok(Some(inode))
}

fn has_pages(mount: &Mount, inode: InodeNumber) -> bool {
    mount.state().has_pages(inode)
}

async fn lease_and_write(mount: &Arc<Mount>, write: &mut IncomingWrite) -> Fallible<Range<u64>> {
    loop {
        let inode = {
            let mut state = mount.state();
            let inode = state.check_handle(write.handle)?;
            // A predecessor may have taken this call's bytes.
            if let Some(range) = state.log.earlier_write(CallNumber::current()) {
                state.watch_write(inode, range.start, write);
                return Ok(range);
            }
            inode
        };
        let guard = WriteGuard::lock(mount, inode).await?;
        require_lease(mount, &guard, write.position == Position::End).await?;
        match buffer(mount, inode, write)? {
            Buffered::WriteBack(range) => {
                keep_within_buffer(mount, inode).await;
                return Ok(range);
            }
            Buffered::WriteThrough(range) => {
                write_out(mount, inode, range.clone()).await;
                let mut state = mount.state();
                state.check_handle(write.handle)?;
                // Any sooner, and another client could read zeros where the bytes are about to be.
                state.note_written(inode, range.end);
                state.doubt_data(inode);
                return Ok(range);
            }
            Buffered::NotTaken { lacking_bytes } => {
                drop(guard);
                make_room(mount, lacking_bytes).await?;
            }
        }
    }
}

/// Gets a usable lease on the file, after flushing any that will not do.
async fn require_lease(mount: &Arc<Mount>, guard: &WriteGuard, exclusive: bool) -> Fallible {
    let inode = guard.inode();
    let will_do = |lease: &Lease| if exclusive { lease.is_exclusive() } else { lease.is_usable() };
    loop {
        mount.wait_for_session_lease(inode.shard()).await?;
        let has_lease = match mount.state().write_back.lease(inode) {
            Some(lease) if will_do(lease) => return Ok(()),
            lease => lease.is_some(),
        };
        if has_lease {
            flush(mount, &[guard]).await;
        } else {
            tracing::debug!(%inode, exclusive, "asking for a write lease");
            mutate(mount, Change::BeginWrite(BeginWrite { inode: inode.0, exclusive })).await?;
            mount.state().adopt_lease(inode)?;
        }
    }
}

/// Makes the bytes dirty, and submits the file's dirty bytes if there are enough or memory is short.
fn buffer(mount: &Arc<Mount>, inode: InodeNumber, write: &mut IncomingWrite) -> Fallible<Buffered> {
    let mut state = mount.state();
    let buffered = state.buffer_write(write)?;
    if let Buffered::WriteBack(range) | Buffered::WriteThrough(range) = &buffered
        && !range.is_empty()
        && state.write_back.is_submit_due(inode)
    {
        let stripe_bytes =
            state.write_back.lease(inode).and_then(|lease| lease.targets().stripe_bytes()).unwrap_or(1);
        // The stripe that is being filled stays, so that it can still go whole.
        submit_dirty(mount, &mut state, inode, range.end / stripe_bytes * stripe_bytes);
        if state.write_back.lease(inode).is_some_and(|lease| lease.dirty_bytes() >= stripe_bytes) {
            submit_dirty(mount, &mut state, inode, u64::MAX);
        }
    }
    Ok(buffered)
}

/// Holds a writer back while too much is on its way, or kept until it is synced.
async fn keep_within_buffer(mount: &Arc<Mount>, inode: InodeNumber) {
    loop {
        let oldest = {
            let mut state = mount.state();
            let is_short_of_memory = state.write_back.is_short_of_memory();
            let Some(lease) = state.write_back.lease_mut(inode) else { return };
            if is_short_of_memory {
                hurry_oldest(mount, lease)
            } else {
                lease.oldest_untaken_over(FILE_BUFFER_BYTES)
            }
        };
        let Some(progress) = oldest else { return };
        tracing::debug!(%inode, "waiting for room in the write buffer");
        progress.await;
    }
}
