//! Waiting for the kernel to evict pages, and so to write back mapped writes. `parts::pages` defines the terms.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::InodeNumber;
use tokio::time::{sleep, timeout};

use crate::mount::Mount;
use crate::parts::handover::Departure;
use crate::parts::pages::{OverlayNumber, Route};

/// An eviction that has taken this long may be waiting for the write's own answer. A write through the page cache
/// may hold its last page, and O_DIRECT writes may keep the kernel from sending the read that holds one.
const EVICTION_TIMEOUT: Duration = Duration::from_millis(20);
/// A write that keeps a leaving client waiting for this long is for a group that is down.
const LEAVING_TIMEOUT: Duration = Duration::from_secs(2);
const LEAVING_POLL: Duration = Duration::from_millis(1);

/// Step 3 of `parts::pages`: evicts the pages under an overlay, and then drops it.
pub async fn evict_stale_pages(mount: &Arc<Mount>, inode: InodeNumber, route: Route, overlay: OverlayNumber) {
    let range = mount.state().write_back.page_watch(inode).and_then(|watch| watch.overlay_range(overlay));
    let Some(range) = range else { return };
    let eviction = mount.kernel.evict_pages(inode.0, range);
    let own_mount = mount.clone();
    let mut step = Box::pin(async move {
        eviction.await;
        if let Some(watch) = own_mount.state().write_back.page_watch(inode) {
            watch.drop_overlay(overlay);
        }
    });
    if route == Route::Bypass {
        step.await;
    } else if timeout(EVICTION_TIMEOUT, &mut step).await.is_err() {
        tracing::debug!(%inode, "a write is answered before its stale pages are evicted");
        mount.spawn(step);
    }
}

/// Takes no more writes but those of mappings, and waits for the overlays to go.
pub async fn finish_overlays(mount: &Mount) {
    mount.state().departure.advance_to(Departure::HoldingWrites);
    let is_finished = || {
        let state = mount.state();
        !state.write_back.has_calls() && !state.write_back.has_any_overlay()
    };
    let began = Instant::now();
    while began.elapsed() < LEAVING_TIMEOUT && !is_finished() {
        sleep(LEAVING_POLL).await;
    }
}

/// Has the kernel write back the mapped writes in a range. Returns whether there may have been any.
pub async fn write_back_pages(mount: &Mount, inode: InodeNumber, range: Range<u64>) -> bool {
    let may_be_dirty = mount.state().may_have_dirty_pages(inode);
    if may_be_dirty {
        mount.kernel.evict_pages(inode.0, range).await;
    }
    may_be_dirty
}

/// Lets others see a file's mapped writes, before an exclusive lock is released. The kernel does not say whether a
/// file is mapped, and writing pages back also drops them, so a sole writer puts it off until its lease is recalled.
pub async fn publish_mapped_writes(mount: &Mount, inode: InodeNumber) {
    let written_back = {
        let mut state = mount.state();
        if !state.may_have_dirty_pages(inode) {
            return;
        }
        if state.departure == Departure::NotBegun && state.write_back.put_off_mapped_writes(inode) {
            return state.record_writer(inode);
        }
        state.evict_pages(inode)
    };
    written_back.await;
}
