//! Catching up, and filling an empty disk. The two differ only in how much there is to rebuild.
//!
//! An *extent* is a run of keys that may not be holes on some server. An `Inventory` is the message that lists
//! either extents or dirty ranges.
//!
//! 1. The server fetches its siblings' dirty ranges, and adds them to what it has to rebuild.
//! 2. It lists their extents among those keys, takes their headers, and empties what is a hole on all of them.
//! 3. It fetches the other bands, which go straight into place.
//! 4. Once those are synced, it marks them rebuilt in the journal.
//!
//! After step 1 the server takes every request, so what it lacks only shrinks. A request for bands that
//! it lacks waits until they are fetched; a delta to them is dropped, since they will include it.

use std::collections::BTreeMap;
use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::Rotation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, Inventory, InventoryFile};

use super::Server;
use crate::metrics;
use crate::replication::{Reconstruction, Unsynced, Watch};
use crate::storage::BLOCK;

const FILES_PER_LISTING: usize = 256;
const EXTENTS_PER_LISTING: usize = 4096;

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
    ///
    /// Nothing that the journal says of those bands may be replayed over their rebuilt content, so it is emptied.
    pub(super) fn begin_rebuild(&mut self) -> io::Result<()> {
        self.rebuild.restart(self.ledger.to_rebuild());
        if !self.missing().is_empty() {
            tracing::debug!(ranges = self.missing().spans().count(), "this server has keys to rebuild");
        }
        self.empty_journal()
    }

    /// A survivor's answer in step 1: what the stale member missed in the absences that began after an epoch.
    pub(super) fn list_dirty_ranges(&mut self, after_epoch: u64) -> io::Result<Inventory> {
        let dirty = self.replication_mut().dirty_ranges_after(after_epoch);
        let spans: Vec<_> = dirty.spans().map(Into::into).collect();
        tracing::debug!(after_epoch, ranges = spans.len(), "listing the stale member's dirty ranges");
        Ok(Inventory { spans, used_bytes: self.store.files().space()?.used_bytes, ..Inventory::default() })
    }

    /// Step 1: takes the dirty ranges of every sibling that is not lost. If all are lost, everything is dirty.
    pub(crate) fn accept_dirty_ranges(&mut self, listings: &[Inventory]) -> io::Result<()> {
        let least_used_bytes = listings.iter().map(|listing| listing.used_bytes).min().unwrap_or(0);
        self.rebuild.set_sibling_used_bytes(least_used_bytes);
        if !self.replication().must_fetch_dirty_ranges() {
            return Ok(());
        }
        if listings.is_empty() {
            self.replication_mut().add_to_rebuild([bands::EVERYTHING]);
        } else {
            self.replication_mut().add_to_rebuild(spans_of(listings));
        }
        self.begin_rebuild()
    }

    /// Lists what this server has among some keys, or among the first of them if it has much.
    pub(super) fn list_extents(&mut self, keys: &SpanSet) -> io::Result<Inventory> {
        self.store.commit()?;
        let files = self.store.files_mut();
        let mut listing = Inventory { covered: Some(bands::EVERYTHING.into()), ..Inventory::default() };
        for span in keys.within(bands::EVERYTHING) {
            let mut next = span.start;
            let last = bands::inode_of(span.end - 1);
            while next < span.end
                && let Some(inode) = files.next_inode(bands::inode_of(next)..=last)?
            {
                if listing.files.len() >= FILES_PER_LISTING || listing.spans.len() >= EXTENTS_PER_LISTING {
                    return Ok(Inventory { covered: Some((0..next).into()), ..listing });
                }
                let file = files.get(inode)?;
                if listing.files.last().is_none_or(|last| last.inode() != inode) {
                    listing.files.push(InventoryFile { inode: inode.0, state: file.state()? });
                }
                let wanted = bands::bands_in(inode, &(next..span.end));
                next = match file.next_written(wanted.start)? {
                    Some(run) if run.start < wanted.end => {
                        let written = bands::span(inode, run.start..run.end.min(wanted.end));
                        listing.spans.push(written.clone().into());
                        written.end
                    }
                    _ => bands::whole(inode).end,
                };
            }
        }
        Ok(listing)
    }

    /// Step 2: takes the siblings' headers, and empties whatever all of them lack among the watched keys.
    pub(crate) fn accept_extents(&mut self, listings: &[Inventory], watch: &Watch) -> io::Result<FetchPlan> {
        let own = self.list_extents(&watch.keys)?;
        let covered_end = |listing: &Inventory| Span::from(listing.covered.unwrap_or_default()).end;
        let listed_end = listings.iter().map(covered_end).fold(covered_end(&own), u128::min);
        let end = listed_end.min(watch.keys.spans().last().map_or(0, |last| last.end));
        let scope: SpanSet = watch.keys.within(0..end).flat_map(|span| self.missing().within(span)).collect();
        let mut empty = scope.clone();
        for written in spans_of(listings).chain(watch.touched_by_deltas.spans()) {
            empty.remove(written);
        }

        let states = merged_states(listings);
        for (&inode, &state) in &states {
            if scope.overlaps(bands::header(inode)) {
                self.store.files_mut().change(inode, |file| file.merge_state(state))?;
                self.rebuild.mark_changed(inode);
            }
        }
        for inode in own.files.iter().map(InventoryFile::inode) {
            if !states.contains_key(&inode) && empty.contains(bands::whole(inode)) {
                self.store.files_mut().remove(inode)?;
            } else {
                self.store.files_mut().change(inode, |file| {
                    for span in empty.within(bands::whole(inode)) {
                        file.clear_bands(self.role, bands::bands_in(inode, &span))?;
                    }
                    Ok(())
                })?;
            }
            self.rebuild.mark_changed(inode);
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

    /// Step 3: puts in place those of the fetched bands that are still missing.
    ///
    /// What the siblings could not supply is poisoned, for a later repair to try.
    pub fn install(&mut self, inode: InodeNumber, fetched: &Reconstruction) -> io::Result<()> {
        let fetched_bytes: u64 = fetched.runs.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        if !self.store.files().reserve_holds(fetched_bytes)? {
            return Err(io::Error::other("it has no room for its share of the group's files"));
        }
        let missing = self.rebuild.missing();
        let mut lost = 0;
        self.store.files_mut().change(inode, |file| {
            for (run, bytes) in &fetched.runs {
                let at = |band: u64| bytes.len().min(((band - run.start) * BLOCK) as usize);
                for span in missing.within(bands::span(inode, run.clone())) {
                    let wanted = bands::bands_in(inode, &span);
                    let (part, blocks) = Rotation::of(inode).blocks(self.role, &wanted);
                    file.write_sparse(part, blocks.clone(), &bytes[at(wanted.start)..at(wanted.end)])?;
                    for band in fetched.damaged.range(wanted.clone()) {
                        let block = blocks.start + band - wanted.start;
                        file.poison(part, block..block + 1)?;
                        lost += 1;
                    }
                }
            }
            Ok(())
        })?;
        if lost > 0 {
            tracing::error!(%inode, blocks = lost, "cannot rebuild blocks whose stripes are damaged elsewhere too");
            metrics::BLOCKS.with_label_values(&["lost"]).inc_by(lost);
        }
        metrics::BLOCKS.with_label_values(&["rebuilt"]).inc_by(fetched_bytes / BLOCK);
        tracing::debug!(%inode, runs = fetched.runs.len(), bytes = fetched_bytes, "rebuilt bands are in place");
        self.rebuild.count_fetched(fetched_bytes);
        for (run, _) in &fetched.runs {
            self.rebuild.mark_written(inode, bands::span(inode, run.clone()));
        }
        Ok(())
    }

    /// Takes what has been put in place since the last call. Once its files are synced, it can be marked rebuilt.
    pub(crate) fn begin_rebuild_sync(&mut self) -> Unsynced {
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
