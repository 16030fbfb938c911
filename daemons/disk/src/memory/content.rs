//! One file of a disk in memory: what a read sees, and what would survive a power cut.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub const PAGE_BYTES: u64 = 4096;
const SECTOR_BYTES: usize = 512;

type Page = [u8; PAGE_BYTES as usize];

/// A defect of one byte. It lasts until the byte is next written.
#[derive(Clone, Copy)]
pub enum Flaw {
    ReadsWrong,
    Unreadable,
}

/// A sparse file's bytes. Those past its length are zeros.
#[derive(Clone, Default)]
struct Image {
    length: u64,
    /// By number. Copies of an image share them.
    pages: BTreeMap<u64, Arc<Page>>,
}

impl Image {
    fn set_length(&mut self, length: u64) {
        self.pages.split_off(&length.div_ceil(PAGE_BYTES));
        if length < self.length
            && let Some(last) = self.pages.get_mut(&(length / PAGE_BYTES))
        {
            Arc::make_mut(last)[(length % PAGE_BYTES) as usize..].fill(0);
        }
        self.length = length;
    }

    fn page_mut(&mut self, page: u64) -> &mut Page {
        Arc::make_mut(self.pages.entry(page).or_insert_with(|| Arc::new([0; _])))
    }
}

/// One file's bytes.
#[derive(Clone, Default)]
pub struct Content {
    /// What a read sees.
    current: Image,
    /// What has reached the disk.
    durable: Image,
    dirty_pages: BTreeSet<u64>,
    /// The defects, by offset.
    pub flaws: BTreeMap<u64, Flaw>,
    /// The space that it takes however few pages it has.
    pub set_aside_bytes: u64,
}

/// Cuts a range of bytes by page: each page's number, and the part of it that is in the range.
fn by_page(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let pages =
        if range.is_empty() { 0..0 } else { range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES) };
    pages.map(move |page| {
        let start = page * PAGE_BYTES;
        (page, range.start.saturating_sub(start) as usize..(range.end - start).min(PAGE_BYTES) as usize)
    })
}

impl Content {
    pub fn length(&self) -> u64 {
        self.current.length
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.set_aside_bytes.max(self.current.pages.len() as u64 * PAGE_BYTES)
    }

    /// How much more space it would take if a range were written.
    pub fn growth(&self, range: Range<u64>) -> u64 {
        let new_pages = by_page(range).filter(|(page, _)| !self.current.pages.contains_key(page)).count();
        ((self.current.pages.len() + new_pages) as u64 * PAGE_BYTES).saturating_sub(self.allocated_bytes())
    }

    /// Returns `None` if a byte cannot be read.
    pub fn read(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let range = offset..self.length().clamp(offset, offset.saturating_add(length as u64));
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for (page, part) in by_page(range.clone()) {
            match self.current.pages.get(&page) {
                Some(page) => bytes.extend_from_slice(&page[part]),
                None => bytes.resize(bytes.len() + part.len(), 0),
            }
        }
        for (position, flaw) in self.flaws.range(range) {
            match flaw {
                Flaw::Unreadable => return None,
                Flaw::ReadsWrong => bytes[(position - offset) as usize] ^= 0x10,
            }
        }
        Some(bytes)
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let range = offset..offset + bytes.len() as u64;
        if !range.is_empty() {
            self.current.length = self.current.length.max(range.end);
        }
        for (page, part) in by_page(range.clone()) {
            let (head, rest) = bytes.split_at(part.len());
            self.current.page_mut(page)[part].copy_from_slice(head);
            self.dirty_pages.insert(page);
            bytes = rest;
        }
        self.flaws.retain(|offset, _| !range.contains(offset));
    }

    /// Makes a range zeros, and frees the pages that lie wholly in it.
    pub fn punch(&mut self, range: Range<u64>) {
        let pages = self.current.pages.range(range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES));
        for page in pages.map(|(page, _)| *page).collect::<Vec<_>>() {
            let start = range.start.saturating_sub(page * PAGE_BYTES);
            let end = (range.end - page * PAGE_BYTES).min(PAGE_BYTES);
            if end - start == PAGE_BYTES {
                self.current.pages.remove(&page);
            } else {
                self.current.page_mut(page)[start as usize..end as usize].fill(0);
            }
            self.dirty_pages.insert(page);
        }
        self.flaws.retain(|offset, _| !range.contains(offset));
    }

    pub fn set_length(&mut self, length: u64) {
        if length < self.length() {
            self.punch(length..self.length().next_multiple_of(PAGE_BYTES));
        }
        self.current.set_length(length);
        self.set_aside_bytes = self.set_aside_bytes.min(length);
    }

    pub fn next_data(&self, offset: u64) -> Option<u64> {
        let (page, _) = self.current.pages.range(offset / PAGE_BYTES..).next()?;
        Some(offset.max(page * PAGE_BYTES)).filter(|offset| *offset < self.length())
    }

    pub fn next_hole(&self, offset: u64) -> u64 {
        let mut page = offset / PAGE_BYTES;
        while self.current.pages.contains_key(&page) {
            page += 1;
        }
        offset.max(page * PAGE_BYTES).min(self.length())
    }

    /// Gives the disk the length and the dirty sectors that `reaches` chooses.
    pub fn write_back(&mut self, mut reaches: impl FnMut() -> bool) {
        if reaches() {
            self.durable.set_length(self.current.length);
        }
        for page in std::mem::take(&mut self.dirty_pages) {
            let reached: [bool; PAGE_BYTES as usize / SECTOR_BYTES] = std::array::from_fn(|_| reaches());
            let current = self.current.pages.get(&page);
            if reached.iter().all(|has_reached| *has_reached) {
                match current {
                    Some(current) => self.durable.pages.insert(page, current.clone()),
                    None => self.durable.pages.remove(&page),
                };
                continue;
            }
            for (sector, _) in reached.iter().enumerate().filter(|(_, has_reached)| **has_reached) {
                let part = sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES;
                let bytes = current.map_or(&[0; SECTOR_BYTES][..], |current| &current[part.clone()]);
                self.durable.page_mut(page)[part].copy_from_slice(bytes);
            }
        }
        // What lies past the length that the disk has is not part of the file.
        let length = std::mem::replace(&mut self.durable.length, u64::MAX);
        self.durable.set_length(length);
    }

    /// Forgets all that has not reached the disk.
    pub fn revert(&mut self) {
        self.current = self.durable.clone();
    }
}
