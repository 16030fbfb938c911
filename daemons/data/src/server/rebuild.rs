//! Catching up, and filling an empty disk. The two differ only in how much is owed.
//!
//! A server that is back takes every request, so what it lacks only shrinks. A request for bands that
//! it lacks waits until they are fetched; a delta to them is dropped, since they will include it.
//! Fetched bands go straight into place, and are struck off in the journal once they are synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::Rotation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, Inventory, InventoryFile, RebuildProgress};

use super::Server;
use crate::file::BLOCK;
use crate::metrics;
use crate::sum::{Sum, Watch};

const FILES_PER_SURVEY: usize = 256;
const SPANS_PER_SURVEY: usize = 4096;

#[derive(Default)]
pub(super) struct Rebuild {
    /// What is owed and not yet in place.
    pub missing: SpanSet,
    /// What is in place and not yet synced, and the files that it is in.
    unsynced: (SpanSet, BTreeSet<InodeNumber>),
    done_bytes: u64,
    sibling_used_bytes: u64,
}

impl Rebuild {
    pub fn found(&mut self, changed: Option<InodeNumber>, span: Span) {
        if self.missing.overlaps(span.clone()) {
            self.unsynced.0.extend(self.missing.within(span.clone()));
            self.unsynced.1.extend(changed);
            self.missing.remove(span);
        }
    }

    /// What is open-ended is taken to be as much as this server is behind its siblings.
    pub fn progress(&self, used_bytes: u64) -> RebuildProgress {
        let bounded = self.missing.spans().map(|span| bands::bands_in(bands::inode_of(span.start), &span));
        let known_bytes: u64 =
            bounded.filter(|run| run.end < FILE_BANDS).map(|run| (run.end - run.start) * BLOCK).sum();
        let behind_bytes =
            if self.missing.is_empty() { 0 } else { self.sibling_used_bytes.saturating_sub(used_bytes) };
        RebuildProgress {
            done_bytes: self.done_bytes,
            left_bytes: known_bytes.max(behind_bytes),
            left_seconds: None,
        }
    }
}

impl Server {
    /// Nothing that the journal says of owed bands may be replayed over their rebuilt content.
    pub(super) fn begin_rebuild(&mut self) -> io::Result<()> {
        self.rebuild.missing = self.ledger.owed.clone();
        self.rebuild.unsynced = Default::default();
        self.empty_journal()
    }

    pub fn missing(&self) -> &SpanSet {
        &self.rebuild.missing
    }

    pub fn rebuilt_bytes(&self) -> u64 {
        self.rebuild.done_bytes
    }

    /// Takes the notes of every sibling that is not lost.
    pub fn take_notes(&mut self, notes: &[Inventory]) -> io::Result<()> {
        self.rebuild.sibling_used_bytes = notes.iter().map(|notes| notes.used_bytes).min().unwrap_or(0);
        if !self.ledger.must_collect() {
            return Ok(());
        }
        let noted = notes.iter().flat_map(|notes| &notes.spans).map(|span| Span::from(*span));
        self.ledger.owed.extend(noted.chain(notes.is_empty().then_some(bands::EVERYTHING)));
        self.ledger.owed.remove(bands::EVERYTHING.end..u128::MAX);
        self.ledger.collected = self.ledger.roster.absence.map_or(0, |absence| absence.since);
        self.begin_rebuild()
    }

    /// What this server has among some keys, or among the first of them if it has much.
    pub(super) fn survey(&mut self, keys: &SpanSet) -> io::Result<Inventory> {
        self.commit()?;
        let mut inventory = Inventory { covered: Some(bands::EVERYTHING.into()), ..Inventory::default() };
        for span in keys.within(bands::EVERYTHING) {
            let mut next = span.start;
            let last = bands::inode_of(span.end - 1);
            while next < span.end
                && let Some(inode) = self.store.next_file(bands::inode_of(next)..=last)?
            {
                if inventory.files.len() >= FILES_PER_SURVEY || inventory.spans.len() >= SPANS_PER_SURVEY {
                    return Ok(Inventory { covered: Some((0..next).into()), ..inventory });
                }
                let file = self.store.file(inode)?;
                if inventory.files.last().is_none_or(|last| last.inode != inode.0) {
                    inventory.files.push(InventoryFile { inode: inode.0, state: file.state()? });
                }
                let wanted = bands::bands_in(inode, &(next..span.end));
                next = match file.next_written(wanted.start)?.filter(|run| run.start < wanted.end) {
                    Some(run) => {
                        let written = bands::span(inode, run.start..run.end.min(wanted.end));
                        inventory.spans.push(written.clone().into());
                        written.end
                    }
                    None => bands::whole(inode).end,
                };
            }
        }
        Ok(inventory)
    }

    /// Takes the siblings' headers, and empties whatever all of them lack. Returns what is left
    /// to fetch, and the key at which the answers stop.
    pub fn take_surveys(&mut self, surveys: &[Inventory], watch: &Watch) -> io::Result<(SpanSet, u128)> {
        let own = self.survey(&watch.keys)?;
        let covered =
            surveys.iter().chain([&own]).map(|survey| Span::from(survey.covered.unwrap_or_default()).end);
        let end = covered.min().unwrap_or(0).min(watch.keys.spans().last().map_or(0, |last| last.end));
        let asked = watch.keys.within(0..end);
        let scope: SpanSet = asked.flat_map(|span| self.rebuild.missing.within(span)).collect();
        let mut empty = scope.clone();
        let written = surveys.iter().flat_map(|survey| &survey.spans).map(|span| Span::from(*span));
        written.chain(watch.touched_by_deltas.spans()).for_each(|span| empty.remove(span));

        let states = merged_states(surveys);
        let role = self.role;
        for (inode, state) in states.iter().filter(|(inode, _)| scope.overlaps(bands::header(**inode))) {
            self.store
                .change(*inode, |file| file.set_state(&file.state()?.unwrap_or_default().merged(*state)))?;
            self.rebuild.unsynced.1.insert(*inode);
        }
        for inode in own.files.iter().map(|file| InodeNumber(file.inode)) {
            if !states.contains_key(&inode) && empty.contains(bands::whole(inode)) {
                self.store.remove(inode)?;
            } else {
                let mut runs = empty.within(bands::whole(inode)).map(|span| bands::bands_in(inode, &span));
                self.store.change(inode, |file| runs.try_for_each(|run| file.clear_bands(role, run)))?;
            }
            self.rebuild.unsynced.1.insert(inode);
        }
        empty.spans().for_each(|span| self.rebuild.found(None, span));
        Ok((scope.spans().flat_map(|span| self.rebuild.missing.within(span)).collect(), end))
    }

    /// Puts in place those of the bands that are still missing. What the siblings could not supply
    /// is left unreadable, for a later repair to try.
    pub fn install(&mut self, inode: InodeNumber, sum: &Sum) -> io::Result<()> {
        let bytes: usize = sum.runs.iter().map(|(_, bytes)| bytes.len()).sum();
        if !self.store.reserve_holds(bytes as u64)? {
            return Err(io::Error::other("it has no room for its share of the group's files"));
        }
        let role = self.role;
        let missing = &self.rebuild.missing;
        let mut lost = 0;
        self.store.change(inode, |file| {
            for (run, bytes) in &sum.runs {
                for part in
                    missing.within(bands::span(inode, run.clone())).map(|span| bands::bands_in(inode, &span))
                {
                    let at = |band: u64| bytes.len().min(((band - run.start) * BLOCK) as usize);
                    let (kind, blocks) = Rotation::of(inode).blocks(role, &part);
                    file.put(kind, blocks.clone(), &bytes[at(part.start)..at(part.end)])?;
                    for block in sum.damaged.range(part.clone()).map(|band| blocks.start + band - part.start)
                    {
                        file.lose(kind, block..block + 1)?;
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
        metrics::BLOCKS.with_label_values(&["rebuilt"]).inc_by(bytes as u64 / BLOCK);
        self.rebuild.done_bytes += bytes as u64;
        sum.runs.iter().for_each(|(run, _)| self.rebuild.found(Some(inode), bands::span(inode, run.clone())));
        Ok(())
    }

    /// Once the files are synced, the keys can be struck off.
    pub fn take_unsynced(&mut self) -> (SpanSet, BTreeSet<InodeNumber>) {
        std::mem::take(&mut self.rebuild.unsynced)
    }

    pub fn strike_off(&mut self, span: Span) {
        if self.ledger.owed.overlaps(span.clone()) {
            self.ledger.owed.remove(span.clone());
            self.journal.record(Kind::Rebuilt(span.into()));
        }
    }
}

pub fn merged_states(surveys: &[Inventory]) -> BTreeMap<InodeNumber, FileState> {
    let mut states = BTreeMap::<_, FileState>::new();
    for file in surveys.iter().flat_map(|survey| &survey.files) {
        let state = states.entry(InodeNumber(file.inode)).or_default();
        *state = state.merged(file.state.unwrap_or_default());
    }
    states
}
