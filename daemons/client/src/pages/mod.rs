//! Keeping the kernel's pages in step with writes that pass them by.
//!
//! The kernel drops a page before such a write, but a reader or a mapping can fetch it again before the write
//! reaches the client. That page is *stale*. If a mapping then stores to it, the kernel writes all of it back,
//! which would undo the write. So:
//!
//! 1. As the write is taken, its bytes are kept as an *overlay*.
//! 2. The overlay is laid over each page that is written back, unless that page was fetched with the write in it.
//! 3. The pages are evicted, the overlay is dropped, and then the write is answered.
//!
//! A write through the page cache can pass a page by as well, if the page is evicted and fetched again while
//! the write is on its way. So can punching a hole, whose overlay is zeros.
//!
//! A successor gets no overlays, so a client that is leaving first holds writes back until it has none.

mod overlay;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use self::overlay::{Overlay, intersection};
use crate::cache::Node;
use crate::{Client, HandleId, Result, State};

/// A kernel that is told not to keep a file's pages drops them within this long of the open.
const OPEN_TIME: Duration = Duration::from_secs(1);
/// An eviction that has taken this long may be waiting for the write's own answer. A write through the page cache
/// may hold its last page, and O_DIRECT writes may keep the kernel from sending the read that holds one.
const EVICTION_TIME: Duration = Duration::from_millis(20);
/// A write that keeps a leaving client waiting for this long is for a group that is down.
const LEAVING_TIME: Duration = Duration::from_secs(2);
const LEAVING_POLL: Duration = Duration::from_millis(1);
/// Past this many, the oldest fetch is forgotten.
const MOST_FETCHES: usize = 64;

/// How a write has come from the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// It was copied into the page cache on its way.
    Cached,
    /// Its handle passes the page cache by, unknown to the program.
    Bypass,
    /// The program has asked to pass the page cache by, with O_DIRECT.
    Direct,
    /// It is whole pages, some of whose bytes a mapping has changed.
    Mapping,
}

/// What is known of the kernel's pages of a file that is open for writing.
#[derive(Default)]
pub(crate) struct PageWatch {
    /// Pages may have been evicted since the last write through the cache.
    was_evicted: bool,
    /// When the file was last opened without keeping its pages.
    dropped_at: Option<Instant>,
    /// The pages that were fetched after either, each with when. The next such write may have passed them by.
    refetched: Vec<(Range<u64>, Instant)>,
    /// By number, which is the order of their writes.
    overlays: BTreeMap<u64, Overlay>,
    last_overlay: u64,
}

impl PageWatch {
    pub fn note_eviction(&mut self) {
        self.was_evicted = true;
        self.refetched.clear();
    }

    pub fn note_dropping_open(&mut self) {
        self.dropped_at = Some(Instant::now());
        self.refetched.clear();
    }

    /// `may_be_evicting` is for evictions that this watch is not told of.
    fn note_fetch(&mut self, pages: Range<u64>, may_be_evicting: bool) {
        let is_opening = self.dropped_at.is_some_and(|dropped| dropped.elapsed() < OPEN_TIME);
        if self.was_evicted || is_opening || may_be_evicting {
            if self.refetched.len() == MOST_FETCHES {
                self.refetched.remove(0);
            }
            self.refetched.push((pages, Instant::now()));
        }
    }

    /// The stale parts of a write through the cache, or `None` if its pages need no eviction either.
    ///
    /// A page that was fetched before the write came may have it already, and a later store over it. So it is
    /// evicted, but nothing is laid over it.
    fn take_refetched(&mut self, range: &Range<u64>, came_at: Instant) -> Option<Vec<Range<u64>>> {
        let mut stale = None;
        for (pages, fetched_at) in self.refetched.drain(..) {
            if let Some(shared) = intersection(&pages, range) {
                stale.get_or_insert_with(Vec::new).extend((fetched_at > came_at).then_some(shared));
            }
        }
        stale
    }

    /// The file has been cut to this size.
    pub fn note_truncation(&mut self, size: u64) {
        for overlay in self.overlays.values_mut() {
            overlay.leave_out(&(size..u64::MAX));
        }
    }

    fn add_overlay(&mut self, overlay: Overlay) -> u64 {
        self.last_overlay += 1;
        self.overlays.insert(self.last_overlay, overlay);
        self.last_overlay
    }
}

impl Node {
    fn has_overlays(&self) -> bool {
        self.writer.as_ref().is_some_and(|writer| !writer.pages.overlays.is_empty())
    }

    /// Whether a mapping may have stored bytes that the kernel has not written back.
    pub fn may_have_dirty_pages(&self) -> bool {
        self.has_pages && self.writer.as_ref().is_some_and(|writer| writer.handles > 0)
    }
}

impl State {
    pub fn page_watch(&mut self, inode: u64) -> Option<&mut PageWatch> {
        Some(&mut self.nodes.get_mut(&inode)?.writer.as_mut()?.pages)
    }

    /// Whether a write that has just come is left for the successor. While its file has an overlay it cannot be,
    /// since it may hold the page that is being evicted.
    pub fn holds_back_write(&self, inode: u64, route: Route) -> bool {
        self.is_holding_writes
            && route != Route::Mapping
            && !self.nodes.get(&inode).is_some_and(|node| node.has_overlays())
    }

    /// Steps 1 and 2, at the moment when a write is taken. Returns the number of its overlay, if it needs one.
    pub fn watch_write(
        &mut self,
        inode: u64,
        route: Route,
        came_at: Instant,
        start: u64,
        bytes: &mut [u8],
    ) -> Option<u64> {
        let range = start..start + bytes.len() as u64;
        let has_pages = self.nodes.get(&inode)?.has_pages;
        let is_evicting = self.evictions.has_pages_of(inode);
        let watch = self.page_watch(inode)?;
        for earlier in watch.overlays.values_mut() {
            match route {
                Route::Mapping => earlier.lay_over(start, bytes),
                _ => earlier.leave_out(&range),
            }
        }
        let stale = match route {
            Route::Mapping => None,
            Route::Bypass | Route::Direct => has_pages.then(|| vec![range.clone()]),
            Route::Cached => {
                watch.was_evicted = is_evicting;
                watch.take_refetched(&range, came_at)
            }
        }?;
        Some(watch.add_overlay(Overlay { range, bytes: Some(Bytes::copy_from_slice(bytes)), stale }))
    }

    /// Step 1, for a hole that has just been punched.
    pub fn watch_hole(&mut self, inode: u64, range: Range<u64>) -> Option<u64> {
        if !self.nodes.get(&inode)?.may_have_dirty_pages() {
            return None;
        }
        Some(self.page_watch(inode)?.add_overlay(Overlay {
            range: range.clone(),
            bytes: None,
            stale: vec![range],
        }))
    }
}

impl Client {
    /// A read that fills the page cache.
    pub(crate) async fn read_pages(
        self: &Arc<Self>,
        handle: HandleId,
        offset: u64,
        length: u32,
    ) -> Result<Bytes> {
        let mut last_earlier_overlay = 0;
        let inode = {
            let mut state = self.state.lock();
            let inode = state.handle(handle)?.inode;
            let node = state.node(inode)?;
            node.has_pages = true;
            // Mapping a file through an O_APPEND descriptor drops its pages.
            let may_be_evicting = node.is_open_for_append();
            if let Some(watch) = state.page_watch(inode) {
                watch.note_fetch(offset..offset.saturating_add(length.into()), may_be_evicting);
                last_earlier_overlay = watch.last_overlay;
            }
            inode
        };
        let pages = self.read_direct(handle, offset, length).await?;
        if let Some(watch) = self.state.lock().page_watch(inode) {
            for (number, overlay) in &mut watch.overlays {
                if *number <= last_earlier_overlay {
                    // The pages have that write, or what has replaced it since.
                    overlay.leave_out(&(offset..offset + pages.len() as u64));
                } else {
                    overlay.note_fetched(offset, &pages);
                }
            }
        }
        Ok(pages)
    }

    /// Step 3.
    pub(crate) async fn evict_stale_pages(self: &Arc<Self>, inode: u64, route: Route, number: u64) {
        let range = self
            .state
            .lock()
            .page_watch(inode)
            .and_then(|watch| Some(watch.overlays.get(&number)?.range.clone()));
        let Some(range) = range else { return };
        let eviction = self.kernel.evict_pages(inode, range);
        let client = self.clone();
        let mut step = Box::pin(async move {
            eviction.await;
            client.state.lock().page_watch(inode).map(|watch| watch.overlays.remove(&number));
        });
        if route == Route::Bypass {
            step.await;
        } else if timeout(EVICTION_TIME, &mut step).await.is_err() {
            self.spawn(step);
        }
    }

    /// Takes no more writes but those of mappings, and waits for the overlays to go.
    pub(crate) async fn finish_overlays(&self) {
        self.state.lock().is_holding_writes = true;
        let is_finished = || {
            let state = self.state.lock();
            state.quota.writes_in_progress == 0 && !state.nodes.values().any(|node| node.has_overlays())
        };
        let began = Instant::now();
        while began.elapsed() < LEAVING_TIME && !is_finished() {
            sleep(LEAVING_POLL).await;
        }
    }

    /// Has the kernel write back what mappings have stored in a range. Returns whether there may have been any.
    pub(crate) async fn write_back_pages(&self, inode: u64, range: Range<u64>) -> bool {
        let may_be_dirty =
            self.state.lock().nodes.get(&inode).is_some_and(|node| node.may_have_dirty_pages());
        if may_be_dirty {
            self.kernel.evict_pages(inode, range).await;
        }
        may_be_dirty
    }
}
