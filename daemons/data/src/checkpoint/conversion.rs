//! Converting the next objects from format 1.
//!
//! A large object's blocks stay where they are, and only its sidecar goes into the index. A small one's are packed.
//! Nothing of format 1 is removed until a later checkpoint, when the new boundary is durable.

use std::io;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, EVERYTHING, FILE_BANDS};

use super::objects::PACKED_BLOCKS;
use crate::base::{Base, places_of, read_stretch};
use crate::files::Patience;
use crate::objects::{BLOCK, Content, Extent, HeaderChange, Overlay, Sums};

const MOST_OBJECTS: usize = 2048;
/// The bands whose checksums are read at once.
const BANDS_PER_READ: u64 = 1 << 12;
/// About what one block's checksum comes to in the two copies of the index.
const INDEX_BYTES_PER_BLOCK: u64 = 16;
/// About what a header comes to there, with a short extent.
const INDEX_BYTES_PER_OBJECT: u64 = 256;

/// One step of the conversion.
pub struct Step {
    /// What the index must be given for the keys up to `boundary`.
    pub changes: Overlay,
    pub boundary: u128,
    /// The objects that are now wholly converted.
    pub converted: Vec<InodeNumber>,
    /// The space that their files take.
    pub converted_bytes: u64,
    /// How much more the step may add to the disk.
    bytes_left: u64,
}

impl Step {
    /// Reads objects from the boundary on, until they would add about `most_bytes` to the disk.
    pub fn read(base: &Base, most_bytes: u64) -> io::Result<Self> {
        let changes = Overlay::default();
        let boundary = base.boundary;
        let mut step =
            Self { changes, boundary, converted: Vec::new(), converted_bytes: 0, bytes_left: most_bytes };
        let objects =
            base.files.objects_in(bands::inode_of(boundary)..=InodeNumber(u64::MAX), MOST_OBJECTS)?;
        for &object in &objects {
            if step.bytes_left == 0 || !step.read_object(base, object)? {
                return Ok(step);
            }
            step.boundary = bands::whole(object).end;
            step.converted.push(object);
            step.converted_bytes += base.files.allocated_bytes(object)?;
        }
        if objects.len() < MOST_OBJECTS {
            step.boundary = EVERYTHING.end;
        }
        Ok(step)
    }

    /// Returns whether it reached the object's end. If not, the boundary is left inside the object.
    fn read_object(&mut self, base: &Base, object: InodeNumber) -> io::Result<bool> {
        let old = base.format1(object, Patience::Waiting);
        let is_begun = base.has_converted_header(object);
        if !is_begun {
            match old.state()? {
                Some(state) => self.changes.change_header(object, HeaderChange::merging(state)),
                None => self.changes.change_header(object, HeaderChange::damaged()),
            }
        }
        self.spend(INDEX_BYTES_PER_OBJECT);
        let (_, mut rest) = base.split(object, &(0..FILE_BANDS));
        let mut extents = Vec::new();
        let mut is_whole = true;
        while let Some(start) = old.next_candidate(rest.start)? {
            if self.bytes_left == 0 && rest.start > 0 && !extents.is_empty() {
                self.boundary = bands::span(object, start..start).start;
                is_whole = false;
                break;
            }
            let window = start..window_end(base, object, start)?;
            rest.start = window.end;
            extents.extend(old.extents(&window)?);
            self.spend((window.end - window.start) * INDEX_BYTES_PER_BLOCK);
        }
        let blocks: u64 = extents.iter().filter(|extent| extent.takes_space()).map(Extent::blocks).sum();
        if is_whole
            && !is_begun
            && blocks <= PACKED_BLOCKS
            && let Some(loaded) = load_sound(base, object, &extents)?
        {
            self.spend(blocks * BLOCK);
            extents = loaded;
        }
        for extent in extents {
            self.changes.paint(object, extent);
        }
        Ok(is_whole)
    }

    fn spend(&mut self, bytes: u64) {
        self.bytes_left = self.bytes_left.saturating_sub(bytes);
    }
}

/// Where to stop reading checksums that begin at a band. A small object needs only a few of them.
fn window_end(base: &Base, object: InodeNumber, start: u64) -> io::Result<u64> {
    let written = base.format1(object, Patience::Waiting).next_written(start)?;
    let Range { end, .. } = written.filter(|run| run.start == start).unwrap_or(start..FILE_BANDS);
    Ok(end.min(start + BANDS_PER_READ).min(FILE_BANDS))
}

/// The same extents with their blocks in memory. Returns `None` if any block is damaged: its bytes may be right and
/// its checksum wrong, so it stays as it is for a repair to settle.
fn load_sound(base: &Base, object: InodeNumber, extents: &[Extent]) -> io::Result<Option<Vec<Extent>>> {
    let mut loaded = Vec::new();
    for extent in extents {
        let Content::InFile { sums, .. } = &extent.content else {
            loaded.push(extent.clone());
            continue;
        };
        let mut blocks = Vec::new();
        for (file, bytes) in places_of(object, base.membership, extent) {
            let stretch = read_stretch(&base.files, file, bytes, Patience::Waiting)?;
            if !stretch.absent.is_empty() {
                return Ok(None);
            }
            blocks.extend(stretch.bytes);
        }
        if Sums::of(&blocks) != *sums {
            return Ok(None);
        }
        loaded.push(Extent::new(extent.bands.clone(), Content::InMemory(blocks.into())));
    }
    Ok(Some(loaded))
}
