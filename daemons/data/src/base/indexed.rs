//! Objects in the index.
//!
//! An object's header is under its number and 0. Each extent is under its number and the band after the extent's
//! last, so the first entry past a band is the one that may have it.

use std::io;
use std::ops::{ControlFlow, Range, RangeInclusive};

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, Span};
use cpfs_proto::{ObjectHeader, StoredExtent, decode_exactly};
use prost::Message;

use super::listing::Listing;
use crate::files::Patience;
use crate::index::{Entry, Key, Tree, Weight, damaged};
use crate::objects::{Content, Extent, Geometry, Membership, Usage};

/// The key of the extent that ends before a band. With 0 it is the header's.
pub fn extent_key(object: InodeNumber, end_band: u64) -> Key {
    Key::from(object.0) << 64 | Key::from(end_band)
}

pub fn object_keys(object: InodeNumber) -> RangeInclusive<Key> {
    extent_key(object, 0)..=extent_key(object, FILE_BANDS)
}

/// What an entry of the tree of objects holds.
pub(super) enum Item {
    Header(ObjectHeader),
    Extent(Extent),
}

pub(super) fn decode(entry: &Entry) -> io::Result<(InodeNumber, Item)> {
    let object = InodeNumber((entry.key >> 64) as u64);
    if entry.key as u64 == 0 {
        return Ok((object, Item::Header(decode_exactly(entry.value.clone())?)));
    }
    Ok((object, Item::Extent(decode_extent(entry)?)))
}

fn decode_extent(entry: &Entry) -> io::Result<Extent> {
    let stored: StoredExtent = decode_exactly(entry.value.clone())?;
    let first_band = (entry.key as u64).checked_sub(stored.bands);
    first_band
        .and_then(|first| Extent::decode(first, stored))
        .ok_or_else(|| damaged("an extent is impossible"))
}

/// A view of one object in one tree.
#[derive(Clone, Copy)]
pub struct IndexedObject<'a> {
    pub tree: &'a Tree,
    pub object: InodeNumber,
    pub membership: Membership,
    pub patience: Patience,
}

impl IndexedObject<'_> {
    /// `None` if there is no such object.
    pub fn header(self) -> io::Result<Option<ObjectHeader>> {
        let entry = self.tree.get(extent_key(self.object, 0), self.patience)?;
        entry.map(|entry| decode_exactly(entry.value)).transpose()
    }

    /// The extents that have any of some bands, whole.
    pub fn touching(self, bands: &Range<u64>) -> io::Result<Vec<Extent>> {
        let mut extents = Vec::new();
        if bands.is_empty() {
            return Ok(extents);
        }
        self.scan_from(bands.start, |extent| {
            let is_last = extent.bands.end >= bands.end;
            if extent.bands.start < bands.end {
                extents.push(extent);
            }
            if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(extents)
    }

    pub fn packed(self) -> io::Result<Vec<Extent>> {
        let mut extents = Vec::new();
        let has_packed = |weight: Weight| weight.packed_blocks > 0;
        self.tree.scan_where(object_keys(self.object), self.patience, has_packed, |entry| {
            extents.push(decode_extent(entry)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(extents)
    }

    /// The first extent that may have data from a band on.
    pub fn next_data(self, from: u64) -> io::Result<Option<Extent>> {
        let mut found = None;
        self.scan_from(from, |extent| {
            if !extent.may_have_data() {
                return ControlFlow::Continue(());
            }
            found = extent.within(&(from..FILE_BANDS));
            ControlFlow::Break(())
        })?;
        Ok(found)
    }

    pub fn usage(self, bands: &Range<u64>) -> io::Result<Usage> {
        let before = self.usage_before(bands.start)?;
        let through = self.usage_before(bands.end)?;
        Ok(Usage {
            data_blocks: through.data_blocks.saturating_sub(before.data_blocks),
            parity_blocks: through.parity_blocks.saturating_sub(before.parity_blocks),
        })
    }

    pub fn header_entry(self, header: &ObjectHeader) -> Entry {
        let weight = Weight { objects: 1, ..Weight::default() };
        Entry::new(extent_key(self.object, 0), weight, header.encode_to_vec().into())
    }

    /// A hole has no entry, and blocks must have been given a place before they can have one.
    pub fn extent_entry(self, extent: &Extent) -> Option<Entry> {
        debug_assert!(
            !matches!(extent.content, Content::InMemory(_)),
            "blocks are placed before they are indexed"
        );
        let mut weight = Weight::default();
        if extent.takes_space() {
            weight.usage = Geometry::of(self.object, self.membership).usage(&extent.bands);
        }
        match extent.content {
            Content::Hole => return None,
            Content::Packed { .. } => weight.packed_blocks = extent.blocks(),
            _ => {}
        }
        Some(Entry::new(
            extent_key(self.object, extent.bands.end),
            weight,
            extent.encode()?.encode_to_vec().into(),
        ))
    }

    fn usage_before(self, band: u64) -> io::Result<Usage> {
        if band == 0 {
            return Ok(Usage::default());
        }
        let ended = extent_key(self.object, 1)..=extent_key(self.object, band);
        let mut usage = self.tree.weigh(ended, self.patience)?.usage;
        for straddling in self.touching(&(band..FILE_BANDS.min(band + 1)))? {
            if straddling.takes_space() {
                usage += Geometry::of(self.object, self.membership).usage(&(straddling.bands.start..band));
            }
        }
        Ok(usage)
    }

    fn scan_from(self, band: u64, mut visit: impl FnMut(Extent) -> ControlFlow<()>) -> io::Result<()> {
        let keys = extent_key(self.object, band + 1)..=extent_key(self.object, FILE_BANDS);
        self.tree.scan(keys, self.patience, |entry| Ok(visit(decode_extent(entry)?)))
    }
}

/// Adds to a listing what the index has among some keys.
pub(super) fn list(
    tree: &Tree,
    membership: Membership,
    keys: &Span,
    patience: Patience,
    listing: &mut Listing,
) -> io::Result<()> {
    let first = bands::inode_of(keys.start);
    let last = bands::inode_of(keys.end - 1);
    let mut from = extent_key(first, 0);
    if !keys.contains(&bands::header(first).start) {
        let header = IndexedObject { tree, object: first, membership, patience }.header()?;
        if header.is_some_and(|header| !listing.add_object(first, header.state)) {
            return Ok(());
        }
        from = extent_key(first, bands::bands_in(first, keys).start + 1);
    }
    tree.scan(from..=extent_key(last, FILE_BANDS), patience, |entry| {
        let goes_on = match decode(entry)? {
            (object, Item::Header(header)) => listing.add_object(object, header.state),
            (object, Item::Extent(extent)) => {
                let wanted = bands::bands_in(object, keys);
                let run = extent.bands.start.max(wanted.start)..extent.bands.end.min(wanted.end);
                !run.is_empty() && listing.add_run(object, run)
            }
        };
        Ok(if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })
}
