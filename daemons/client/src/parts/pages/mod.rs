//! Keeping the kernel's pages in step with writes that pass them by.
//!
//! The kernel drops a page before such a write, but a reader or a mapping can fetch it again before the write
//! reaches the client. That page is *stale*. If a mapping then stores to it, the kernel writes all of it back,
//! which would undo the write. So:
//!
//! 1. As the write is taken, its bytes are kept as an *overlay*.
//! 2. The overlay is laid over each page that is written back, unless that page was fetched with the write in it.
//! 3. The pages are evicted, the overlay is dropped, and then the write is answered. `data::pages` does this.
//!
//! A write through the page cache can pass a page by as well, if the page is evicted and fetched again while
//! the write is on its way. So can punching a hole, whose overlay is zeros.
//!
//! A successor gets no overlays, so a client that is leaving first holds writes back until it has none.

mod overlay;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use self::overlay::{Overlay, intersection};

/// A kernel that is told not to keep a file's pages drops them within this long of the open.
const OPEN_TIME: Duration = Duration::from_secs(1);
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

/// The number of one of a file's overlays. They are numbered in the order of their writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OverlayNumber(u64);

/// A write at the moment when it is taken, and the state of its file's pages then.
pub struct Arrival {
    pub route: Route,
    /// When the write reached the client's caller.
    pub came_at: Instant,
    /// The kernel may have pages of the file.
    pub has_pages: bool,
    /// An eviction of all of them is under way.
    pub is_evicting: bool,
}

/// What is known of the kernel's pages of a file that is open for writing.
#[derive(Default)]
pub struct PageWatch {
    /// Pages may have been evicted since the last write through the cache.
    was_evicted: bool,
    /// When the file was last opened without keeping its pages.
    dropped_at: Option<Instant>,
    /// The pages that were fetched after either, each with when. The next such write may have passed them by.
    refetched: Vec<(Range<u64>, Instant)>,
    overlays: BTreeMap<OverlayNumber, Overlay>,
    last_overlay: OverlayNumber,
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

    /// The file has been cut to this size.
    pub fn note_truncation(&mut self, size: u64) {
        for overlay in self.overlays.values_mut() {
            overlay.leave_out(&(size..u64::MAX));
        }
    }

    /// The kernel has asked for pages. Returns the last overlay so far, for [`Self::finish_fetch`].
    ///
    /// `may_be_evicting` is for evictions that this watch is not told of.
    pub fn begin_fetch(&mut self, pages: Range<u64>, may_be_evicting: bool) -> OverlayNumber {
        let is_opening = self.dropped_at.is_some_and(|dropped| dropped.elapsed() < OPEN_TIME);
        if self.was_evicted || is_opening || may_be_evicting {
            if self.refetched.len() == MOST_FETCHES {
                self.refetched.remove(0);
            }
            self.refetched.push((pages, Instant::now()));
        }
        self.last_overlay
    }

    /// The kernel is being given these pages.
    pub fn finish_fetch(&mut self, last_earlier: OverlayNumber, start: u64, pages: &[u8]) {
        for (number, overlay) in &mut self.overlays {
            if *number <= last_earlier {
                // The pages have that write, or what has replaced it since.
                overlay.leave_out(&(start..start + pages.len() as u64));
            } else {
                overlay.note_fetched(start, pages);
            }
        }
    }

    /// Steps 1 and 2, at the moment when a write is taken. Returns its overlay, if it needs one.
    pub fn take_write(&mut self, arrival: &Arrival, start: u64, bytes: &mut [u8]) -> Option<OverlayNumber> {
        let range = start..start + bytes.len() as u64;
        for earlier in self.overlays.values_mut() {
            match arrival.route {
                Route::Mapping => earlier.lay_over(start, bytes),
                _ => earlier.leave_out(&range),
            }
        }
        let stale = match arrival.route {
            Route::Bypass | Route::Direct if arrival.has_pages => vec![range],
            Route::Bypass | Route::Direct | Route::Mapping => return None,
            Route::Cached => {
                self.was_evicted = arrival.is_evicting;
                self.take_refetched(&range, arrival.came_at)?
            }
        };
        Some(self.add_overlay(Overlay::of_write(start, bytes, stale)))
    }

    /// Step 1, for a hole that has just been punched.
    pub fn take_hole(&mut self, range: Range<u64>) -> OverlayNumber {
        self.add_overlay(Overlay::of_hole(range))
    }

    pub fn has_overlays(&self) -> bool {
        !self.overlays.is_empty()
    }

    /// The pages that must be evicted before an overlay can go.
    pub fn overlay_range(&self, number: OverlayNumber) -> Option<Range<u64>> {
        self.overlays.get(&number).map(Overlay::range)
    }

    pub fn drop_overlay(&mut self, number: OverlayNumber) {
        self.overlays.remove(&number);
    }

    /// The stale parts of a write through the cache, or `None` if its pages need no eviction either.
    ///
    /// A page that was fetched before the write came may have it already, and a later store over it. So it is
    /// evicted, but nothing is laid over it.
    fn take_refetched(&mut self, range: &Range<u64>, came_at: Instant) -> Option<Vec<Range<u64>>> {
        let mut needs_eviction = false;
        let mut stale = Vec::new();
        for (pages, fetched_at) in self.refetched.drain(..) {
            if let Some(shared) = intersection(&pages, range) {
                needs_eviction = true;
                if fetched_at > came_at {
                    stale.push(shared);
                }
            }
        }
        if needs_eviction { Some(stale) } else { None }
    }

    fn add_overlay(&mut self, overlay: Overlay) -> OverlayNumber {
        self.last_overlay.0 += 1;
        self.overlays.insert(self.last_overlay, overlay);
        self.last_overlay
    }
}
