//! Changing objects. Nothing here reads them, so only the lack of room can block a change.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::{BLOCK_BYTES, block_sum, is_zero};
use cpfs_layout::stripe::Part;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, JournalBlock, JournalExtent, JournalState};

use super::jobs::{DirectWrite, JobNumber};
use super::loads::Blocked;
use super::replay;
use super::store::Store;
use crate::base::Base;
use crate::checkpoint::PACKED_BLOCKS;
use crate::files::{LocalFile, Patience, Writer};
use crate::objects::{BLOCK, BlockMap, Content, Extent, Geometry, HeaderChange, Overlay, Sums};

/// Whole segments of fresh stripes that follow each other in one of an object's files.
#[derive(Clone)]
pub struct FreshPart {
    pub part: Part,
    pub offset: u64,
    pub bytes: Bytes,
}

impl FreshPart {
    /// Each segment's bands and bytes.
    pub fn segments(&self, geometry: Geometry) -> impl Iterator<Item = (Range<u64>, Bytes)> {
        let blocks = self.offset / BLOCK..(self.offset + self.bytes.len() as u64) / BLOCK;
        let mut rest = self.bytes.clone();
        geometry
            .bands(self.part, blocks)
            .map(move |run| (run.clone(), rest.split_to(run.count() * BLOCK_BYTES)))
    }
}

impl Store {
    /// Adds new blocks and a rise in an object's state to the next commit. They take `growth_bytes` more space.
    pub fn stage(&mut self, object: InodeNumber, blocks: &BlockMap, state: FileState, growth_bytes: u64) {
        for entry in block_entries(object, self.geometry(object), blocks) {
            self.commit_entry(object, Kind::Block(entry));
        }
        self.overlay.count_growth(growth_bytes);
        self.change_header(object, HeaderChange::merging(state));
    }

    /// It is durable [`Self::after_any_change`], and with the next commit if it only merges.
    pub fn change_header(&mut self, object: InodeNumber, change: HeaderChange) {
        let HeaderChange { state, replaces, mends, .. } = change;
        if self.writes_format2() || !(replaces || mends) {
            self.commit_entry(
                object,
                Kind::State(JournalState { inode: object.0, state: Some(state), replaces, mends }),
            );
        } else {
            self.overlay.change_header(object, change);
        }
    }

    /// Makes holes of some bands, or poisons them. It is durable [`Self::after_any_change`].
    pub fn blank(&mut self, object: InodeNumber, bands: Range<u64>, content: Content) {
        let extent = Extent::new(bands, content);
        debug_assert!(!extent.takes_space(), "blocks are staged, or written directly");
        if extent.bands.is_empty() {
            return;
        }
        if self.writes_format2() {
            self.commit_entry(object, extent_entry(object, &extent));
        } else {
            self.overlay.paint(object, extent);
        }
    }

    /// Adds an object's removal to the next commit.
    pub fn remove(&mut self, object: InodeNumber) {
        self.commit_entry(object, Kind::Removed(object.0));
    }

    /// The overlay, for changes that need no journal because they will be made again after a crash.
    pub fn unjournalled(&mut self) -> &mut Overlay {
        self.checkpoints.note_change();
        &mut self.overlay
    }

    /// Writes fresh stripes, which are durable only after [`Self::sync`].
    ///
    /// A small object's go through the journal, to be packed. Any others are written directly, by the job that this
    /// returns.
    pub fn write_fresh(
        &mut self,
        object: InodeNumber,
        parts: Vec<FreshPart>,
        state: FileState,
    ) -> Result<Option<JobNumber>, Blocked> {
        let geometry = self.geometry(object);
        let mut segments: Vec<_> = parts.iter().flat_map(|part| part.segments(geometry)).collect();
        segments.sort_by_key(|(run, _)| run.start);
        let bytes: u64 = parts.iter().map(|part| part.bytes.len() as u64).sum();
        let header =
            Kind::State(JournalState { inode: object.0, state: Some(state), ..JournalState::default() });
        // Zeros that are journalled take no space, and a program may be writing them to set space aside.
        let has_zeros =
            |part: &FreshPart| part.part == Part::Data && part.bytes.chunks(BLOCK_BYTES).any(is_zero);
        let is_small =
            segments.iter().all(|(run, _)| run.end <= PACKED_BLOCKS) && !parts.iter().any(has_zeros);
        if is_small && self.writes_format2() {
            self.require_memory()?;
            for FreshPart { part, offset, bytes } in parts {
                let count = (bytes.len() / BLOCK_BYTES) as u32;
                // A copy, so that the overlay does not keep the whole buffer that the bytes came in.
                let content = Bytes::copy_from_slice(&bytes);
                let parity = part == Part::Parity;
                let run = JournalBlock {
                    inode: object.0,
                    parity,
                    index: offset / BLOCK,
                    content,
                    count,
                    is_lost: false,
                };
                self.add_entry_lazily(Kind::Block(run));
            }
            self.add_entry_lazily(header);
            self.overlay.count_growth(bytes);
            return Ok(None);
        }

        let span =
            segments.first().map_or(0, |(run, _)| run.start)..segments.last().map_or(0, |(run, _)| run.end);
        self.require_undisturbed(object, &span)?;
        self.require_memory()?;
        let number = self.jobs.next_number();
        let extents = written_extents(&segments, number);
        for extent in &extents {
            if self.writes_format2() {
                self.journal.record_lazily(extent_entry(object, extent));
            }
            self.unjournalled().paint(object, extent.clone());
        }
        self.add_entry_lazily(header);
        let base = self.base.clone();
        let sidecar = if self.writes_format2() { None } else { Some((extents, state)) };
        let write = DirectWrite { object, bands: span, bytes };
        self.start_write(number, write, move || write_directly(&base, object, &parts, sidecar));
        Ok(Some(number))
    }

    /// Makes some objects' fresh stripes durable, with the next commit and the job that this may return.
    pub fn sync(&mut self, objects: impl Iterator<Item = InodeNumber>) -> Option<JobNumber> {
        self.journal.hurry();
        let is_unsynced =
            |object: &InodeNumber| self.changes_to(*object).any(|change| change.is_written_directly);
        let objects: Vec<_> = objects.filter(is_unsynced).collect();
        if objects.is_empty() {
            return None;
        }
        let base = self.base.clone();
        Some(self.start_sync(move || {
            let mut writer = Writer::new(&base.files);
            for object in objects {
                writer.touch_parts(object);
                if !base.has_converted_all(object) {
                    writer.touch(LocalFile::Sidecar(object));
                }
            }
            writer.sync()
        }))
    }

    /// Makes holes of what a direct write could not put in place, unless that has changed since.
    pub(super) fn undo_write(&mut self, number: JobNumber, write: &DirectWrite) {
        let extents = self.extents_over(write.object, &write.bands, Default::default());
        for extent in extents.iter() {
            if matches!(extent.content, Content::InFile { write, .. } if write == number) {
                self.blank(write.object, extent.bands.clone(), Content::Hole);
            }
        }
    }

    pub fn geometry(&self, object: InodeNumber) -> Geometry {
        Geometry::of(object, self.base.membership)
    }

    /// Blocks a direct write while anything else may yet write, punch or remove its place in the files.
    ///
    /// In format 2 the journal has an entry for the write, which hides earlier changes to its bands from a replay and
    /// from the next checkpoint. In format 1 it has none, so those must first leave the journal.
    fn require_undisturbed(&mut self, object: InodeNumber, bands: &Range<u64>) -> Result<(), Blocked> {
        let frozen = self.checkpoints.frozen().and_then(|frozen| frozen.get(object));
        if frozen.is_some_and(|change| change.disturbs(bands)) || self.jobs.is_writing(object, bands) {
            return Err(Blocked);
        }
        // The checkpoint may be moving the object out of the packs, with whatever the base has in these bands.
        if frozen.is_some() && self.base_extents(object, bands)?.iter().any(Extent::takes_space) {
            return Err(Blocked);
        }
        if let Some(change) = self.overlay.get(object)
            && (change.is_removed || (!self.writes_format2() && change.disturbs(bands)))
        {
            self.checkpoints.request();
            return Err(Blocked);
        }
        Ok(())
    }

    fn commit_entry(&mut self, object: InodeNumber, entry: Kind) {
        self.add_entry_lazily(entry);
        self.journal.hurry();
        self.journal.note_changed(object);
    }

    /// The change is made by the code that replays it, so the two cannot differ.
    fn add_entry_lazily(&mut self, entry: Kind) {
        let membership = self.base.membership;
        let applied = replay::apply(self.unjournalled(), membership, &entry);
        debug_assert!(applied.is_some(), "only what can be replayed is logged");
        self.journal.record_lazily(entry);
    }
}

/// In format 1 the checksums and the header go with the blocks, as the first release expects.
fn write_directly(
    base: &Base,
    object: InodeNumber,
    parts: &[FreshPart],
    sidecar: Option<(Vec<Extent>, FileState)>,
) -> io::Result<()> {
    let mut writer = Writer::new(&base.files);
    let _lock = base.files.lock(object, Patience::Waiting)?;
    let mut write = || {
        for FreshPart { part, offset, bytes } in parts {
            writer.write(LocalFile::Part(object, *part), *offset, bytes)?;
        }
        let Some((extents, state)) = &sidecar else { return Ok(()) };
        let format1 = base.format1(object, Patience::Waiting);
        for extent in extents {
            format1.paint(&mut writer, extent)?;
        }
        format1.change_header(&mut writer, HeaderChange::merging(*state))
    };
    if base.has_converted_all(object) { write() } else { base.tally.around(&base.files, object, write) }
}

/// One extent for each run of segments that follow each other.
fn written_extents(segments: &[(Range<u64>, Bytes)], write: JobNumber) -> Vec<Extent> {
    let mut extents = Vec::new();
    for run in segments.chunk_by(|(one, _), (next, _)| one.end == next.start) {
        let sums: Sums = run.iter().flat_map(|(_, bytes)| bytes.chunks(BLOCK_BYTES)).map(block_sum).collect();
        extents.push(Extent::new(run[0].0.start..run[run.len() - 1].0.end, Content::InFile { sums, write }));
    }
    extents
}

fn extent_entry(object: InodeNumber, extent: &Extent) -> Kind {
    Kind::Extent(JournalExtent { inode: object.0, first_band: extent.bands.start, extent: extent.encode() })
}

/// One entry for each run of a segment's blocks that are all known, or all unknown.
fn block_entries(object: InodeNumber, geometry: Geometry, blocks: &BlockMap) -> Vec<JournalBlock> {
    let blocks: Vec<_> = blocks.iter().collect();
    let mut entries = Vec::new();
    for run in blocks.chunk_by(|(band, block), (next, next_block)| {
        *band + 1 == **next && block.is_some() == next_block.is_some()
    }) {
        let first = *run[0].0;
        for (bands, part, bytes) in geometry.segments(first..first + run.len() as u64) {
            let segment = &run[(bands.start - first) as usize..(bands.end - first) as usize];
            let mut known: Vec<_> = segment.iter().filter_map(|(_, block)| block.as_deref()).collect();
            let is_lost = known.is_empty();
            // Zeros at the end are left off.
            while known.pop_if(|block| is_zero(block)).is_some() {}
            entries.push(JournalBlock {
                inode: object.0,
                parity: part == Part::Parity,
                index: bytes.start / BLOCK,
                content: known.concat().into(),
                count: segment.len() as u32,
                is_lost,
            });
        }
    }
    entries
}
