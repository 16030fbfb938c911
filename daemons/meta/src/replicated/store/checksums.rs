//! The checksums of the store's pages, which are kept only in memory.

use cpfs_layout::checksum::crc32c;

pub const PAGE_BYTES: usize = 4096;
/// Stands for a page that has been neither read nor written. No page has this checksum.
const UNKNOWN: u32 = 0;

/// What the store's file should hold. The first page is redb's header, and is kept whole.
#[derive(Default)]
pub struct Checksums {
    pub length: u64,
    pub header: Vec<u8>,
    pages: Vec<u32>,
}

/// The checksum of each page of some bytes.
pub fn checksums_of(bytes: &[u8]) -> Vec<u32> {
    bytes.chunks(PAGE_BYTES).map(|page| crc32c(page).max(UNKNOWN + 1)).collect()
}

fn page_at(offset: u64) -> usize {
    (offset / PAGE_BYTES as u64) as usize
}

impl Checksums {
    pub fn set_length(&mut self, length: u64) {
        self.length = length;
        self.pages.truncate(page_at(length));
    }

    /// Records the pages that begin at an offset.
    pub fn record(&mut self, offset: u64, checksums: &[u32]) {
        let pages = page_at(offset)..page_at(offset) + checksums.len();
        if self.pages.len() < pages.end {
            self.pages.resize(pages.end, UNKNOWN);
        }
        self.pages[pages].copy_from_slice(checksums);
    }

    pub fn is_known(&self, offset: u64) -> bool {
        self.pages.get(page_at(offset)).is_some_and(|checksum| *checksum != UNKNOWN)
    }

    pub fn matches(&self, offset: u64, checksums: &[u32]) -> bool {
        self.pages.get(page_at(offset)..page_at(offset) + checksums.len()) == Some(checksums)
    }

    /// The offset of the first known page from here on.
    pub fn next_known(&self, offset: u64) -> Option<u64> {
        let first = page_at(offset);
        let skipped = self.pages.get(first..)?.iter().position(|checksum| *checksum != UNKNOWN)?;
        Some(((first + skipped) * PAGE_BYTES) as u64)
    }
}
