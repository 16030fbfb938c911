//! Writing one object's change in format 2.
//!
//! A small object's blocks are packed. One that outgrows [`PACKED_BLOCKS`] moves out into files of its own, where
//! its blocks are overwritten in place. That is safe because the journal has them until the checkpoint is durable.

use std::io;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::spans::SpanSet;
use cpfs_proto::{FileState, ObjectHeader};

use super::packs::Packs;
use crate::base::{Base, IndexedObject, extent_key, object_keys, places_of, read_stretch};
use crate::files::{Patience, Writer};
use crate::index::Edits;
use crate::objects::{Content, Extent, ExtentMap, Geometry, ObjectChange, Sums};

/// The most blocks of a packed object: those of a file of 512 KiB.
pub const PACKED_BLOCKS: u64 = 32;
/// An extent with checksums lies within one *cell* of this many bands, so that its entry is small.
const CELL_BANDS: u64 = 128;
/// With fewer inodes than this left, an object that has outgrown the packs stays there.
const LEAST_FREE_FILES: u64 = 256;

/// Where changes come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Overlay,
    /// They say what format 1 has. Direct writes do not wait for them, so they must not punch an object's files.
    Conversion,
}

/// Writes objects' changes, and gathers the edits to the index. It takes each object at most once.
pub struct ObjectWriter<'a, 'w> {
    pub base: &'a Base,
    pub source: Source,
    pub packs: &'a mut Packs,
    pub writer: &'a mut Writer<'w>,
    pub edits: Edits,
}

impl ObjectWriter<'_, '_> {
    /// Writes the part of a change that lies before the boundary.
    ///
    /// The caller holds the object's lock, and has removed its files if the change removes it.
    pub fn write(&mut self, object: InodeNumber, change: &ObjectChange) -> io::Result<()> {
        let indexed = self.base.indexed(object, Patience::Waiting);
        // The object that the boundary runs through keeps the rest of its blocks in its own files.
        let is_half_converted = !self.base.has_converted_all(object);
        let mut old_header = indexed.header()?;
        if change.is_removed && old_header.take().is_some() {
            for extent in indexed.packed()? {
                self.packs.free(&extent);
            }
            self.edits.remove(object_keys(object));
        }
        let Some(header_change) = change.header else { return Ok(()) };
        let mut header =
            old_header.unwrap_or(ObjectHeader { state: Some(FileState::default()), has_files: false });
        header.state = header_change.applied_to(header.state);
        header.has_files |= change.is_written_directly || is_half_converted;
        if change.is_written_directly {
            self.writer.touch_parts(object);
        }

        let (converted, _) = self.base.split(object, &(0..u64::MAX));
        let new: Vec<_> = change.extents.within(&converted).collect();
        if !new.is_empty() {
            let old = if old_header.is_some() {
                self.take_old_extents(indexed, &new)?
            } else {
                ExtentMap::default()
            };
            self.write_extents(indexed, old, new, &mut header)?;
        }
        if Some(header) != old_header {
            self.edits.put(indexed.header_entry(&header));
        }
        Ok(())
    }

    /// Takes out of the index every extent that the new ones touch, and returns those that may partly stay.
    ///
    /// These are the extents in the cells where a new one begins or ends, and all that are packed. What lies between
    /// is removed without being read.
    fn take_old_extents(&mut self, indexed: IndexedObject, new: &[Extent]) -> io::Result<ExtentMap> {
        let key = |band| extent_key(indexed.object, band);
        let mut cells = SpanSet::default();
        for extent in new {
            for band in [extent.bands.start, extent.bands.end - 1] {
                let first = band / CELL_BANDS * CELL_BANDS;
                cells.insert(first.into()..(first + CELL_BANDS).into());
            }
            self.edits.remove(key(extent.bands.start + 1)..=key(extent.bands.end));
        }
        let mut old: ExtentMap = indexed.packed()?.into_iter().collect();
        for cells in cells.spans() {
            // The band before brings in a run of zeros or poison that the new extents may continue.
            old.extend(indexed.touching(&((cells.start as u64).saturating_sub(1)..cells.end as u64))?);
        }
        for extent in old.iter() {
            self.edits.remove(key(extent.bands.end)..=key(extent.bands.end));
        }
        Ok(old)
    }

    fn write_extents(
        &mut self,
        indexed: IndexedObject,
        mut extents: ExtentMap,
        new: Vec<Extent>,
        header: &mut ObjectHeader,
    ) -> io::Result<()> {
        let object = indexed.object;
        for extent in new {
            for replaced in extents.within(&extent.bands) {
                self.packs.free(&replaced);
            }
            if header.has_files && !extent.takes_space() && self.source == Source::Overlay {
                self.writer.clear_blocks(object, Geometry::of(object, indexed.membership), &extent.bands)?;
            }
            extents.paint(extent);
        }
        if !header.has_files {
            let blocks: u64 = extents.iter().filter(|extent| extent.takes_space()).map(Extent::blocks).sum();
            header.has_files =
                blocks > PACKED_BLOCKS && self.base.files.disk().free_files()? >= LEAST_FREE_FILES;
        }

        let mut joined: Vec<Extent> = Vec::new();
        for extent in extents.iter() {
            for piece in by_cell(self.place(object, extent, header.has_files)?) {
                let begins_cell = piece.takes_space() && piece.bands.start.is_multiple_of(CELL_BANDS);
                if begins_cell || !joined.last_mut().is_some_and(|last| last.join(&piece)) {
                    joined.push(piece);
                }
            }
        }
        for entry in joined.iter().filter_map(|extent| indexed.extent_entry(extent)) {
            self.edits.put(entry);
        }
        Ok(())
    }

    /// Writes an extent's blocks where they belong, unless they are there, and returns it as the index has it.
    fn place(&mut self, object: InodeNumber, extent: &Extent, has_files: bool) -> io::Result<Extent> {
        let content = match &extent.content {
            Content::InMemory(blocks) if has_files => {
                self.write_to_files(object, &extent.bands, blocks)?;
                Content::InFile { sums: Sums::of(blocks), write: 0 }
            }
            Content::InMemory(blocks) => {
                Content::Packed { sums: Sums::of(blocks), first: self.packs.add(blocks, self.writer)? }
            }
            // The blocks move with the checksums that they had, so that a damaged one stays so.
            Content::Packed { sums, .. } if has_files => {
                let mut blocks = Vec::new();
                for (file, bytes) in places_of(object, self.base.membership, extent) {
                    blocks.extend(read_stretch(&self.base.files, file, bytes, Patience::Waiting)?.bytes);
                }
                self.write_to_files(object, &extent.bands, &blocks)?;
                self.packs.free(extent);
                Content::InFile { sums: sums.clone(), write: 0 }
            }
            Content::InFile { sums, .. } => Content::InFile { sums: sums.clone(), write: 0 },
            other => other.clone(),
        };
        Ok(Extent::new(extent.bands.clone(), content))
    }

    fn write_to_files(&mut self, object: InodeNumber, bands: &Range<u64>, blocks: &[u8]) -> io::Result<()> {
        self.writer.write_blocks(object, Geometry::of(object, self.base.membership), bands, blocks)
    }
}

/// Cuts an extent that has checksums at the edges of cells.
fn by_cell(extent: Extent) -> Vec<Extent> {
    if !extent.takes_space() {
        return vec![extent];
    }
    let cells = extent.bands.start / CELL_BANDS..extent.bands.end.div_ceil(CELL_BANDS);
    cells.filter_map(|cell| extent.within(&(cell * CELL_BANDS..(cell + 1) * CELL_BANDS))).collect()
}
