//! Catching up, and filling an empty disk. The two differ only in how much there is to rebuild.
//!
//! An *extent* is a run of keys that may not be holes on some server. An `Inventory` is the message that lists
//! either extents or dirty ranges.
//!
//! 1. The server fetches its siblings' dirty ranges, and adds them to what it has to rebuild.
//! 2. It lists their extents among those keys, takes their headers, and empties what is a hole on all of them.
//! 3. It fetches the other bands, which go straight into place.
//! 4. Once a checkpoint has those, it marks them rebuilt in the journal.
//!
//! After step 1 the server takes every request, so what it lacks only shrinks. A request for bands that
//! it lacks waits until they are fetched; a delta to them is dropped, since they will include it.

use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, Inventory, InventoryFile, ListDirty};

use super::Server;
use crate::metrics;
use crate::objects::{BLOCK, Content, Extent, HeaderChange};
use crate::replication::{Reconstruction, Watch};
use crate::storage::Blocked;

/// The room that there must be before more blocks are fetched.
const FETCH_BYTES: u64 = 4 << 20;

/// The work that is left of some missing keys, once the siblings' extents are known.
pub(crate) struct FetchPlan {
    /// The bands that are not holes everywhere. Each span lies within one file.
    pub to_fetch: SpanSet,
    /// The key at which the listings stop. Nothing is known of those from here on.
    pub end: u128,
}

impl Server {
    /// The keys that are to be rebuilt, and are not yet in place.
    pub fn missing(&self) -> &SpanSet {
        self.rebuild.missing()
    }

    /// The bytes that this rebuild has fetched.
    pub fn rebuilt_bytes(&self) -> u64 {
        self.rebuild.done_bytes()
    }

    /// Marks everything that is to be rebuilt as missing.
    pub(super) fn begin_rebuild(&mut self) {
        self.rebuild.restart(self.ledger.to_rebuild());
        if !self.missing().is_empty() {
            tracing::debug!(ranges = self.missing().spans().count(), "this server has keys to rebuild");
        }
    }

    /// A survivor's answer in step 1: what the stale member missed in the absences that began after an epoch.
    pub(super) fn list_dirty_ranges(&mut self, after_epoch: u64) -> Inventory {
        let dirty = self.replication_mut().dirty_ranges_after(after_epoch);
        self.listing_of(&dirty)
    }

    /// The same with several parities. It waits until this server is even, since a late delta adds to the ranges.
    pub(super) fn list_dirty_ranges_of(&mut self, request: &ListDirty) -> Result<Inventory, Blocked> {
        self.require_even()?;
        if request.is_own {
            self.replication_mut().forget_dirty_ranges(request.role, request.after_epoch);
        }
        Ok(self.listing_of(&self.replication().dirty_ranges_of(request.role)))
    }

    fn listing_of(&self, dirty: &SpanSet) -> Inventory {
        let spans: Vec<_> = dirty.spans().map(Into::into).collect();
        tracing::debug!(ranges = spans.len(), "listing a stale member's dirty ranges");
        Inventory { spans, used_bytes: self.store.space().used_bytes, ..Inventory::default() }
    }

    /// The epoch through which this server has its dirty ranges, once it may ask for the rest.
    ///
    /// The siblings forget what it says that it has, so that must be durable. It must be even too, or a relay of an
    /// old delta could land on what it goes on to rebuild.
    pub(crate) fn begin_fetching_dirty_ranges(&mut self) -> Result<u64, Blocked> {
        self.require_settled()?;
        self.require_even()?;
        Ok(self.replication().dirty_fetched_through())
    }

    /// Takes over what another stale member has missed. It is durable with this server's own dirty ranges.
    pub(crate) fn inherit_dirty_ranges(&mut self, role: u32, listings: &[Inventory]) {
        self.replication_mut().mark_missed(role, spans_of(listings));
    }

    /// Step 1: takes the dirty ranges of every sibling that is not lost. If all are lost, everything is dirty.
    pub(crate) fn accept_dirty_ranges(&mut self, listings: &[Inventory]) {
        let least_used_bytes = listings.iter().map(|listing| listing.used_bytes).min().unwrap_or(0);
        self.rebuild.set_sibling_used_bytes(least_used_bytes);
        if !self.replication().must_fetch_dirty_ranges() {
            return;
        }
        if listings.is_empty() {
            self.replication_mut().add_to_rebuild([bands::EVERYTHING]);
        } else {
            self.replication_mut().add_to_rebuild(spans_of(listings));
        }
        for entry in self.replication().carried() {
            self.store.journal_mut().record(entry);
        }
        self.begin_rebuild();
    }

    /// Lists what this server has among some keys, or among the first of them if it has much.
    pub(super) fn list_extents(&mut self, keys: &SpanSet) -> Result<Inventory, Blocked> {
        let listing = self.store.list(keys)?;
        let mut inventory = Inventory { covered: Some((0..listing.end).into()), ..Inventory::default() };
        for (inode, listed) in listing.objects {
            inventory.files.push(InventoryFile { inode: inode.0, state: listed.state });
            inventory
                .spans
                .extend(listed.runs.into_iter().map(|run| cpfs_proto::Span::from(bands::span(inode, run))));
        }
        Ok(inventory)
    }

    /// Step 2: takes the siblings' headers, and empties whatever all of them lack among the watched keys.
    pub(crate) fn accept_extents(
        &mut self,
        listings: &[Inventory],
        watch: &Watch,
    ) -> Result<FetchPlan, Blocked> {
        self.store.require_memory()?;
        let own = self.store.list(&watch.keys)?;
        let covered_end = |listing: &Inventory| Span::from(listing.covered.unwrap_or_default()).end;
        let listed_end = listings.iter().map(covered_end).fold(own.end, u128::min);
        let end = listed_end.min(watch.keys.spans().last().map_or(0, |last| last.end));
        let scope: SpanSet = watch.keys.within(0..end).flat_map(|span| self.missing().within(span)).collect();
        let mut empty = scope.clone();
        for written in spans_of(listings).chain(watch.touched_by_deltas.spans()) {
            empty.remove(written);
        }

        let states = merged_states(listings);
        for (&inode, &state) in &states {
            if scope.overlaps(bands::header(inode)) {
                self.store.unjournalled().change_header(inode, HeaderChange::mending(state));
            }
        }
        for &inode in own.objects.keys() {
            // A file that no sibling has was deleted, even if the listings stop before its end.
            let whole = bands::whole(inode);
            let is_deleted = !states.contains_key(&inode)
                && scope.overlaps(bands::header(inode))
                && watch.keys.contains(whole.clone())
                && self.missing().contains(whole.clone())
                && !watch.touched_by_deltas.overlaps(whole.clone());
            if is_deleted {
                self.store.unjournalled().remove(inode);
                self.rebuild.mark_in_place(whole);
                continue;
            }
            for run in
                empty.within(whole).map(|span| bands::bands_in(inode, &span)).filter(|run| !run.is_empty())
            {
                self.store.unjournalled().paint(inode, Extent::new(run, Content::Hole));
            }
        }
        for span in empty.spans() {
            self.rebuild.mark_in_place(span);
        }
        let to_fetch: SpanSet = scope.spans().flat_map(|span| self.missing().within(span)).collect();
        tracing::debug!(
            files = states.len(),
            to_fetch = to_fetch.spans().count(),
            "took the siblings' extents"
        );
        Ok(FetchPlan { to_fetch, end })
    }

    /// Blocks a fetch until the memory and the disk have room for it.
    pub(crate) fn require_room_to_rebuild(&mut self) -> Result<(), Blocked> {
        self.store.require_memory()?;
        if self.has_room_for(FETCH_BYTES) { Ok(()) } else { Err(Blocked) }
    }

    /// Step 3: puts in place those of the fetched bands that are still missing.
    ///
    /// What the siblings could not supply is poisoned, for a later repair to try.
    pub(crate) fn install_fetched(&mut self, inode: InodeNumber, fetched: Reconstruction) {
        let mut fetched_bytes = 0;
        let mut lost = 0;
        for (run, bytes) in fetched.runs {
            let bytes = Bytes::from(bytes);
            fetched_bytes += bytes.len() as u64;
            let mut extents = Extent::sparse(run.clone(), &bytes, &Content::Hole);
            extents.extend(
                fetched
                    .damaged
                    .range(run.clone())
                    .map(|band| Extent::new(*band..band + 1, Content::Poisoned)),
            );
            let keys = bands::span(inode, run);
            for span in self.rebuild.missing().within(keys.clone()) {
                let wanted = bands::bands_in(inode, &span);
                lost += fetched.damaged.range(wanted.clone()).count() as u64;
                let overlay = self.store.unjournalled();
                for extent in extents.iter().filter_map(|extent| extent.within(&wanted)) {
                    overlay.count_growth(if extent.takes_space() { extent.blocks() * BLOCK } else { 0 });
                    overlay.paint(inode, extent);
                }
            }
            self.rebuild.mark_in_place(keys);
        }
        if lost > 0 {
            tracing::error!(%inode, blocks = lost, "cannot rebuild blocks whose stripes are damaged elsewhere too");
            metrics::BLOCKS.with_label_values(&["lost"]).inc_by(lost);
        }
        if fetched_bytes > 0 {
            metrics::BLOCKS.with_label_values(&["rebuilt"]).inc_by(fetched_bytes / BLOCK);
        }
        self.rebuild.count_fetched(fetched_bytes);
    }

    /// Takes the keys that have been put in place since the last call. After a checkpoint they can be marked rebuilt.
    pub(crate) fn take_unsynced_keys(&mut self) -> SpanSet {
        self.rebuild.take_unsynced()
    }

    /// Step 4: journals that some keys need not be rebuilt again after a crash.
    pub(crate) fn mark_rebuilt(&mut self, span: Span) {
        debug_assert!(
            !self.missing().overlaps(span.clone()),
            "a key is in place before it is marked rebuilt"
        );
        if self.replication_mut().mark_rebuilt(span.clone()) {
            self.store.journal_mut().record(Kind::Rebuilt(span.into()));
        }
    }
}

/// The state of each file in some listings, merged from all of them. A damaged header adds nothing.
pub fn merged_states(listings: &[Inventory]) -> BTreeMap<InodeNumber, FileState> {
    let mut states = BTreeMap::<_, FileState>::new();
    for file in listings.iter().flat_map(|listing| &listing.files) {
        let state = states.entry(file.inode()).or_default();
        *state = state.merged(file.state.unwrap_or_default());
    }
    states
}

fn spans_of(listings: &[Inventory]) -> impl Iterator<Item = Span> {
    listings.iter().flat_map(|listing| &listing.spans).map(|span| Span::from(*span))
}
