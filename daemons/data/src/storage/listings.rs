//! What there is of objects, as opposed to their bytes: where their data is, how much, and which objects exist.

use std::collections::BTreeSet;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, EVERYTHING, FILE_BANDS};
use cpfs_layout::spans::SpanSet;
use cpfs_proto::FileState;

use super::loads::{Answer, Blocked, Query};
use super::store::Store;
use crate::base::{Listed, Listing};
use crate::objects::{Content, Extent, ExtentMap, Geometry, Usage};

/// The most extents of the base that a search finds hidden before it gives up.
const SEARCH_STEPS: usize = 16;
const ALL_BANDS: Range<u64> = 0..FILE_BANDS;

impl Store {
    /// The first extent from a band on that may have data, or the start of it.
    pub fn next_data(&mut self, object: InodeNumber, mut from: u64) -> Result<Option<Extent>, Blocked> {
        for _ in 0..SEARCH_STEPS {
            let mut stored = None;
            if !self.is_removed(object) {
                let Answer::NextData(found) = self.ask(Query::NextData(object, from))? else {
                    return Err(Blocked);
                };
                stored = found;
            }
            let end = stored.as_ref().map_or(FILE_BANDS, |extent| extent.bands.end);
            let extents = self.extents_over(object, &(from..end), stored.into_iter().collect());
            if let Some(extent) = extents.iter().find(|extent| extent.may_have_data()) {
                return Ok(Some(extent.clone()));
            }
            if end == FILE_BANDS {
                return Ok(None);
            }
            from = self.end_of_emptied(object, end);
        }
        // It names a block that it has not ruled out.
        Ok(Extent::new(from..from + 1, Content::Poisoned).within(&ALL_BANDS))
    }

    /// The blocks of an object that take space, outside the bands that are `left_out`.
    pub fn usage(&mut self, object: InodeNumber, left_out: Range<u64>) -> Result<Usage, Blocked> {
        let mut hiding = self.extents_over(object, &ALL_BANDS, ExtentMap::default());
        hiding.extend(Extent::new(left_out, Content::Hole).within(&ALL_BANDS));
        let mut overlaid = Usage::default();
        let mut visible = Vec::new();
        let mut next = 0;
        for extent in hiding.iter() {
            if extent.takes_space() {
                overlaid += Geometry::of(object, self.base.membership).usage(&extent.bands);
            }
            visible.push((next, extent.bands.start));
            next = extent.bands.end;
        }
        if self.is_removed(object) {
            return Ok(overlaid);
        }
        visible.push((next, FILE_BANDS));
        visible.retain(|(start, end)| start < end);
        match self.ask(Query::Usage { object, visible, overlaid })? {
            Answer::Usage(usage) => Ok(usage),
            _ => Err(Blocked),
        }
    }

    /// Lists the objects among some keys, and their bands that have been written since they were last dropped.
    pub fn list(&mut self, keys: &SpanSet) -> Result<Listing, Blocked> {
        let spans = keys.within(EVERYTHING).map(|span| (span.start, span.end)).collect();
        let Answer::List(mut stored) = self.ask(Query::List(spans))? else { return Err(Blocked) };
        let keys: SpanSet = keys.within(0..stored.end).collect();
        let mut listing = Listing::new();
        let (objects, end) = self.candidates(&keys, &stored);
        for object in objects {
            let Some(listed) = self.listed_over(object, &keys, stored.objects.remove(&object)) else {
                continue;
            };
            if !listing.add_object(object, listed.state) {
                return Ok(listing);
            }
            for run in listed.runs {
                if !listing.add_run(object, run) {
                    return Ok(listing);
                }
            }
        }
        listing.end = end;
        Ok(listing)
    }

    /// The first objects among some keys that the base or the overlay has, and the key where they stop.
    fn candidates(&self, keys: &SpanSet, stored: &Listing) -> (BTreeSet<InodeNumber>, u128) {
        let most = 2 * Listing::MOST_OBJECTS;
        let mut objects: BTreeSet<_> = stored.objects.keys().copied().collect();
        for overlay in self.overlays() {
            let in_span = |span: bands::Span| {
                overlay.objects_in(bands::inode_of(span.start)..=bands::inode_of(span.end - 1))
            };
            let mut last = None;
            objects.extend(
                keys.spans()
                    .flat_map(in_span)
                    .filter(|object| last.replace(*object) != Some(*object))
                    .take(most + 1),
            );
        }
        let Some(first_left_out) = objects.iter().nth(most).copied() else { return (objects, stored.end) };
        objects.split_off(&first_left_out);
        (objects, bands::whole(first_left_out).start)
    }

    /// What a listing says of an object once the overlay is laid over it. `None` if it does not exist.
    fn listed_over(&self, object: InodeNumber, keys: &SpanSet, stored: Option<Listed>) -> Option<Listed> {
        if self.changes_to(object).next().is_none() {
            return stored;
        }
        let mut exists = stored.is_some();
        for change in self.changes_to(object) {
            exists = change.header.is_some() || (exists && !change.is_removed);
        }
        if !exists {
            return None;
        }
        let stored = stored.unwrap_or(Listed { state: Some(FileState::default()), runs: Vec::new() });
        let written: ExtentMap =
            stored.runs.into_iter().map(|run| Extent::new(run, Content::Zeros)).collect();
        let mut runs = Vec::new();
        for span in keys.within(bands::whole(object)) {
            let wanted = bands::bands_in(object, &span);
            let extents = self.extents_over(object, &wanted, written.within(&wanted).collect());
            runs.extend(
                extents
                    .iter()
                    .filter(|extent| extent.content != Content::Hole)
                    .map(|extent| extent.bands.clone()),
            );
        }
        Some(Listed { state: self.state_over(object, stored.state), runs })
    }

    /// The end of the run from a band on in which the overlay has left no data.
    fn end_of_emptied(&self, object: InodeNumber, mut band: u64) -> u64 {
        for extent in self.extents_over(object, &(band..FILE_BANDS), ExtentMap::default()).iter() {
            if extent.bands.start > band || extent.may_have_data() {
                break;
            }
            band = extent.bands.end;
        }
        band
    }
}
