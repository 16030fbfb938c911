//! What one checkpoint left on the disk.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, EVERYTHING, FILE_BANDS, Span};
use cpfs_proto::{Checkpoint, FileState};

use super::format1::Format1Object;
use super::indexed::{self, IndexedObject};
use super::listing::Listing;
use super::tally::Tally;
use crate::files::{LocalFiles, Patience};
use crate::index::{PAGE_BYTES, Pages, STAMP_PAGES, Tree};
use crate::objects::{BLOCK, Extent, Membership, Usage};

/// The objects of one checkpoint. Any thread may read them.
///
/// The next checkpoint and direct writes change files in place, but only where the overlay hides the base.
#[derive(Clone)]
pub struct Base {
    pub membership: Membership,
    pub files: Arc<LocalFiles>,
    pub pages: Arc<Pages>,
    pub tally: Arc<Tally>,
    /// The headers and the extents.
    pub objects: Tree,
    /// How many blocks are in use in each pack, by its number.
    pub packs: Tree,
    /// The first key that is still in format 1.
    pub boundary: u128,
    /// The pages that the two trees have.
    pub index_pages: u64,
}

impl Base {
    /// With no checkpoint, everything is in format 1.
    pub fn open(membership: Membership, files: Arc<LocalFiles>, checkpoint: Option<&Checkpoint>) -> Self {
        let pages = Arc::new(Pages::new(files.clone()));
        let empty = Tree::new(pages.clone(), None);
        let tally = Arc::new(Tally::new(Some(InodeNumber(0))));
        let base = Self {
            membership,
            files,
            pages,
            tally,
            objects: empty.clone(),
            packs: empty,
            boundary: 0,
            index_pages: 0,
        };
        let Some(checkpoint) = checkpoint else { return base };
        let base = base.at(checkpoint);
        let first = if base.is_converted() { None } else { Some(bands::inode_of(base.boundary)) };
        Self { tally: Arc::new(Tally::new(first)), ..base }
    }

    /// The same files as another checkpoint has them.
    pub fn at(&self, checkpoint: &Checkpoint) -> Self {
        let free_pages = checkpoint.free_pages.iter().fold(0, |total, run| run.count.saturating_add(total));
        Self {
            objects: Tree::new(self.pages.clone(), checkpoint.objects.clone()),
            packs: Tree::new(self.pages.clone(), checkpoint.packs.clone()),
            boundary: Span::from(checkpoint.converted.unwrap_or_default()).end,
            index_pages: checkpoint.end_page.saturating_sub(free_pages).saturating_sub(STAMP_PAGES),
            ..self.clone()
        }
    }

    /// Whether nothing is left in format 1.
    pub fn is_converted(&self) -> bool {
        self.boundary >= EVERYTHING.end
    }

    pub fn has_converted_header(&self, object: InodeNumber) -> bool {
        bands::header(object).start < self.boundary
    }

    pub fn has_converted_all(&self, object: InodeNumber) -> bool {
        bands::whole(object).end <= self.boundary
    }

    /// Cuts bands into those that are in the index and those that are in format 1. Either may be empty.
    pub fn split(&self, object: InodeNumber, bands: &Range<u64>) -> (Range<u64>, Range<u64>) {
        let end = bands.end.min(FILE_BANDS);
        let start = bands.start.min(end);
        let cut = bands::bands_in(object, &(0..self.boundary)).end.clamp(start, end);
        (start..cut, cut..end)
    }

    pub fn used_bytes(&self) -> u64 {
        let format1_bytes = if self.is_converted() { 0 } else { self.tally.bytes() };
        let weight = self.objects.weight();
        // With no objects the index has only the server's own notes, which the reserve pays for.
        let index_pages = if weight.objects == 0 { 0 } else { self.index_pages };
        let block_bytes = weight.usage.blocks().saturating_mul(BLOCK);
        block_bytes.saturating_add(index_pages.saturating_mul(2 * PAGE_BYTES)).saturating_add(format1_bytes)
    }

    /// An object's header, or `None` if that is damaged. One that does not exist has the state of a new file.
    pub fn state(&self, object: InodeNumber, patience: Patience) -> io::Result<Option<FileState>> {
        if !self.has_converted_header(object) {
            return self.format1(object, patience).state();
        }
        let header = self.indexed(object, patience).header()?;
        Ok(header.map_or(Some(FileState::default()), |header| header.state))
    }

    /// The extents in some bands, but for holes.
    pub fn extents(
        &self,
        object: InodeNumber,
        bands: &Range<u64>,
        patience: Patience,
    ) -> io::Result<Vec<Extent>> {
        let (indexed, format1) = self.split(object, bands);
        let touching = self.indexed(object, patience).touching(&indexed)?;
        let mut extents: Vec<_> = touching.iter().filter_map(|extent| extent.within(&indexed)).collect();
        extents.extend(self.format1(object, patience).extents(&format1)?);
        Ok(extents)
    }

    /// The first extent that may have data from a band on.
    pub fn next_data(
        &self,
        object: InodeNumber,
        from: u64,
        patience: Patience,
    ) -> io::Result<Option<Extent>> {
        let (indexed, format1) = self.split(object, &(from..FILE_BANDS));
        if !indexed.is_empty()
            && let Some(extent) = self.indexed(object, patience).next_data(from)?
        {
            return Ok(Some(extent));
        }
        if format1.is_empty() { Ok(None) } else { self.format1(object, patience).next_data(format1.start) }
    }

    pub fn usage(&self, object: InodeNumber, bands: &Range<u64>, patience: Patience) -> io::Result<Usage> {
        let (indexed, format1) = self.split(object, bands);
        let mut usage = Usage::default();
        if !indexed.is_empty() {
            usage += self.indexed(object, patience).usage(&indexed)?;
        }
        if !format1.is_empty() {
            usage += self.format1(object, patience).usage(&format1)?;
        }
        Ok(usage)
    }

    /// Lists what there is among some spans of keys, which are in order.
    pub fn list(&self, spans: &[Span], patience: Patience) -> io::Result<Listing> {
        let mut listing = Listing::new();
        for keys in spans {
            let cut = self.boundary.clamp(keys.start, keys.end);
            if keys.start < cut {
                indexed::list(&self.objects, self.membership, &(keys.start..cut), patience, &mut listing)?;
            }
            if cut < keys.end && !listing.is_cut_short() {
                patience.require_waiting()?;
                self.list_format1(&(cut..keys.end), &mut listing)?;
            }
            if listing.is_cut_short() {
                break;
            }
        }
        Ok(listing)
    }

    pub fn indexed(&self, object: InodeNumber, patience: Patience) -> IndexedObject<'_> {
        IndexedObject { tree: &self.objects, object, membership: self.membership, patience }
    }

    pub fn format1(&self, object: InodeNumber, patience: Patience) -> Format1Object<'_> {
        Format1Object { files: &self.files, object, membership: self.membership, patience }
    }

    fn list_format1(&self, keys: &Span, listing: &mut Listing) -> io::Result<()> {
        let range = bands::inode_of(keys.start)..=bands::inode_of(keys.end - 1);
        // One may be listed already, and one more than fits shows where the listing stops.
        for object in self.files.objects_in(range, Listing::MOST_OBJECTS + 2)? {
            if !listing.add_object(object, self.state(object, Patience::Waiting)?) {
                return Ok(());
            }
            let mut rest = bands::bands_in(object, keys);
            while !rest.is_empty()
                && let Some(run) = self.format1(object, Patience::Waiting).next_written(rest.start)?
                && run.start < rest.end
            {
                rest.start = run.end.min(rest.end);
                if !listing.add_run(object, run.start..rest.start) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
