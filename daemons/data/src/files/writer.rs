//! Changing files, and making the changes durable.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Part;

use super::names::LocalFile;
use super::open::{LocalFiles, Patience};
use crate::objects::Geometry;

/// Past this many files, one sync of the filesystem is cheaper than a sync of each.
const SINGLE_SYNCS: usize = 48;

/// A series of changes by one thread. It must hold an object's lock while it changes that object's files.
pub struct Writer<'a> {
    files: &'a LocalFiles,
    may_spend_reserve: bool,
    /// The files that a sync must cover, with their folders.
    touched: BTreeSet<LocalFile>,
    /// The folders that objects have been removed from.
    thinned: BTreeSet<String>,
}

impl<'a> Writer<'a> {
    /// A writer for growth, which fails when the disk is full.
    pub fn new(files: &'a LocalFiles) -> Self {
        Self { files, may_spend_reserve: false, touched: BTreeSet::new(), thinned: BTreeSet::new() }
    }

    /// A writer for changes that have been promised already, which spends the reserve when the disk is full.
    pub fn with_reserve(files: &'a LocalFiles) -> Self {
        Self { may_spend_reserve: true, ..Self::new(files) }
    }

    pub fn write(&mut self, file: LocalFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.touch(file);
        let write = || self.files.create(file)?.write(offset, bytes);
        if self.may_spend_reserve { self.files.reserve.spend_most_on(write) } else { write() }
    }

    /// Makes a range read as zeros, and frees its space.
    pub fn clear(&mut self, file: LocalFile, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let Some(opened) = self.files.open(file, Patience::Waiting)? else { return Ok(()) };
        self.touch(file);
        self.with_room(|| opened.clear(range.clone()))
    }

    /// Writes an object's blocks of some bands into its own files.
    pub fn write_blocks(
        &mut self,
        object: InodeNumber,
        geometry: Geometry,
        bands: &Range<u64>,
        mut blocks: &[u8],
    ) -> io::Result<()> {
        for (_, part, bytes) in geometry.segments(bands.clone()) {
            let (segment, rest) = blocks.split_at((bytes.end - bytes.start) as usize);
            self.write(LocalFile::Part(object, part), bytes.start, segment)?;
            blocks = rest;
        }
        Ok(())
    }

    /// Makes holes of an object's blocks of some bands in its own files.
    pub fn clear_blocks(
        &mut self,
        object: InodeNumber,
        geometry: Geometry,
        bands: &Range<u64>,
    ) -> io::Result<()> {
        for part in Part::BOTH {
            self.clear(LocalFile::Part(object, part), geometry.bytes(part, bands))?;
        }
        Ok(())
    }

    pub fn remove(&mut self, file: LocalFile) -> io::Result<()> {
        self.touch(file);
        self.with_room(|| self.files.remove(file))
    }

    /// Removes all of an object's own files.
    pub fn remove_object(&mut self, object: InodeNumber) -> io::Result<()> {
        for file in LocalFile::all_of(object) {
            self.remove(file)?;
        }
        self.files.unlist(object);
        self.thinned.insert(LocalFile::Sidecar(object).folder());
        Ok(())
    }

    /// Has the sync cover a file that somebody else has written.
    pub fn touch(&mut self, file: LocalFile) {
        self.touched.insert(file);
    }

    /// Has the sync cover an object's data and parity files.
    pub fn touch_parts(&mut self, object: InodeNumber) {
        self.touched.extend(Part::BOTH.map(|part| LocalFile::Part(object, part)));
    }

    /// Makes all the changes so far durable.
    ///
    /// Its error is never that of a full disk, since a sync that has failed must not be tried again.
    pub fn sync(&mut self) -> io::Result<()> {
        self.sync_touched().map_err(|error| io::Error::other(format!("a sync failed: {error}")))
    }

    fn sync_touched(&mut self) -> io::Result<()> {
        for folder in std::mem::take(&mut self.thinned) {
            self.files.remove_empty_folder(&folder)?;
        }
        let touched = std::mem::take(&mut self.touched);
        if touched.is_empty() {
            return Ok(());
        }
        if touched.len() > SINGLE_SYNCS {
            return self.files.disk.sync_everything();
        }
        for file in &touched {
            if let Some(opened) = self.files.open(*file, Patience::Waiting)? {
                opened.sync()?;
            }
        }
        let folders: BTreeSet<_> = touched.into_iter().map(LocalFile::folder).collect();
        for folder in folders {
            self.files.disk.sync_folder(&folder)?;
        }
        self.files.disk.sync_folder("")
    }

    /// Makes a change that frees room, and so may take the last of the reserve.
    fn with_room(&self, change: impl Fn() -> io::Result<()>) -> io::Result<()> {
        if self.may_spend_reserve { self.files.reserve.spend_on(change) } else { change() }
    }
}
