//! One checkpoint.
//!
//! 1. Give back the space of the objects that have been removed, and that which the last checkpoint freed.
//! 2. Stamp the index with the last checkpoint's number.
//! 3. Convert some more objects from format 1, and move the boundary past them.
//! 4. Write each object's change, in the format of its side of the boundary.
//! 5. Write the new pages of the index, and sync everything.
//! 6. Remove the files that the last checkpoint no longer needed.
//!
//! The caller then journals the new checkpoint. Until it has, a crash leaves the last one whole, but for blocks that
//! the journal has or that are still to be rebuilt. A checkpoint that fails can therefore be made again. At feature
//! level 1 there is no index, so it only removes and writes files, and syncs them.

use std::io;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::Checkpoint;

use super::conversion::Step;
use super::objects::{ObjectWriter, Source};
use super::packs::Packs;
use crate::base::Base;
use crate::files::{LocalFile, Patience, Writer};
use crate::index::{Edits, PageAllocator, Tree};
use crate::objects::{ObjectChange, Overlay};

/// An index that has shrunk by more pages than this gives their space back.
const PAGES_WORTH_PUNCHING: u64 = 16;

/// What a checkpoint starts from.
pub struct Plan {
    pub base: Arc<Base>,
    /// The last checkpoint, which is durable. There is none at feature level 1.
    pub last: Option<Checkpoint>,
    pub overlay: Arc<Overlay>,
    /// How much the conversion may add to the disk. With 0 it waits.
    pub conversion_bytes: u64,
    /// An earlier attempt may have been cut short.
    pub may_follow_failure: bool,
}

/// What a checkpoint has made durable.
#[derive(Default)]
pub struct Written {
    pub checkpoint: Option<Checkpoint>,
    /// The objects that it has converted, whose old files a later checkpoint is to remove.
    pub converted: Vec<InodeNumber>,
    pub converted_bytes: u64,
}

impl Plan {
    /// If it finds the disk full, it gives back what it had added to the packs.
    pub fn carry_out(&self) -> io::Result<Written> {
        let written = self.write();
        if let Some(last) = &self.last
            && written.as_ref().is_err_and(cpfs_disk::is_full)
        {
            let mut writer = Writer::with_reserve(&self.base.files);
            Packs::new(last.next_pack_block).trim(&self.base.packs, &mut writer)?;
        }
        written
    }

    fn write(&self) -> io::Result<Written> {
        let mut writer = Writer::with_reserve(&self.base.files);
        self.remove_files(&mut writer)?;
        let Some(last) = &self.last else {
            self.write_format1(&self.base, &mut writer)?;
            writer.sync()?;
            return Ok(Written::default());
        };
        let mut allocator = PageAllocator::new(last.end_page, &last.free_pages);
        let mut packs = Packs::new(last.next_pack_block);

        // Steps 1 and 2.
        Packs::give_back(last, &mut writer)?;
        if last.must_punch_free_pages {
            allocator.punch_free(&mut writer)?;
        }
        if self.may_follow_failure {
            packs.trim(&self.base.packs, &mut writer)?;
        }
        self.base.pages.write_stamp(&mut writer, last.number)?;

        // Step 3.
        let mut written = Written::default();
        let mut base = Base::clone(&self.base);
        if !base.is_converted() && self.conversion_bytes > 0 {
            let step = Step::read(&base, self.conversion_bytes)?;
            base.boundary = step.boundary;
            base.objects = write_indexed(
                &base,
                &step.changes,
                Source::Conversion,
                &mut packs,
                &mut allocator,
                &mut writer,
            )?;
            written.converted = step.converted;
            written.converted_bytes = step.converted_bytes;
        }

        // Steps 4 and 5.
        self.write_format1(&base, &mut writer)?;
        base.objects =
            write_indexed(&base, &self.overlay, Source::Overlay, &mut packs, &mut allocator, &mut writer)?;
        let mut checkpoint = Checkpoint { number: last.number + 1, ..Checkpoint::default() };
        let counts = packs.finish(&base.packs, &mut checkpoint)?;
        checkpoint.packs = base.packs.updated(&counts, &mut allocator, &mut writer)?.stored_root();
        checkpoint.objects = base.objects.stored_root();
        checkpoint.converted = Some((0..base.boundary).into());
        (checkpoint.end_page, checkpoint.free_pages) = allocator.finish();
        let index_pages = base.at(&checkpoint).index_pages;
        checkpoint.must_punch_free_pages = index_pages + PAGES_WORTH_PUNCHING < self.base.index_pages
            || checkpoint.end_page + PAGES_WORTH_PUNCHING < last.end_page;
        writer.sync()?;

        // Step 6.
        self.remove_strays(&base, &mut writer)?;
        written.checkpoint = Some(checkpoint);
        Ok(written)
    }

    /// Removes the own files of the objects that were removed. It comes first, so that a full disk can be emptied.
    fn remove_files(&self, writer: &mut Writer) -> io::Result<()> {
        let base = &self.base;
        for (object, change) in self.overlay.iter().filter(|(_, change)| change.is_removed) {
            let _lock = base.files.lock(object, Patience::Waiting)?;
            let header = base.indexed(object, Patience::Waiting).header()?;
            if !base.has_converted_all(object) {
                base.tally.around(&base.files, object, || writer.remove_object(object))?;
            } else if change.may_have_strays || header.is_some_and(|header| header.has_files) {
                writer.remove_object(object)?;
            }
        }
        Ok(())
    }

    /// Writes what lies past the boundary.
    fn write_format1(&self, base: &Base, writer: &mut Writer) -> io::Result<()> {
        for (object, change) in self.overlay.iter().filter(|(object, _)| !base.has_converted_all(*object)) {
            let _lock = base.files.lock(object, Patience::Waiting)?;
            base.tally.around(&base.files, object, || write_in_place(base, object, change, writer))?;
        }
        Ok(())
    }

    /// The stamp is durable by now, so no older journal can send a server back to these files.
    fn remove_strays(&self, base: &Base, writer: &mut Writer) -> io::Result<()> {
        for (object, change) in self.overlay.iter() {
            if !change.may_have_strays || !self.base.has_converted_all(object) {
                continue;
            }
            let _lock = base.files.lock(object, Patience::Waiting)?;
            if base.indexed(object, Patience::Waiting).header()?.is_some_and(|header| header.has_files) {
                writer.remove(LocalFile::Sidecar(object))?;
            } else {
                writer.remove_object(object)?;
            }
        }
        writer.sync()
    }
}

fn write_in_place(
    base: &Base,
    object: InodeNumber,
    change: &ObjectChange,
    writer: &mut Writer,
) -> io::Result<()> {
    let old = base.format1(object, Patience::Waiting);
    let (_, unconverted) = base.split(object, &(0..u64::MAX));
    for extent in change.extents.within(&unconverted) {
        old.paint(writer, &extent)?;
    }
    match change.header {
        Some(header) if !base.has_converted_header(object) => old.change_header(writer, header),
        _ => Ok(()),
    }
}

/// Writes what lies before the boundary, and returns the new tree of objects.
fn write_indexed(
    base: &Base,
    overlay: &Overlay,
    source: Source,
    packs: &mut Packs,
    allocator: &mut PageAllocator,
    writer: &mut Writer,
) -> io::Result<Tree> {
    let mut objects = ObjectWriter { base, source, packs, writer, edits: Edits::default() };
    for (object, change) in overlay.iter().filter(|(object, _)| base.has_converted_header(*object)) {
        let _lock = base.files.lock(object, Patience::Waiting)?;
        objects.write(object, change)?;
    }
    let edits = objects.edits;
    packs.flush(writer)?;
    base.objects.updated(&edits, allocator, writer)
}
