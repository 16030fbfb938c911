//! How much room a replica's disk has, and when it counts as full.
//!
//! The *reserve* is allocated ahead, and is spent when a write finds no room. *Spare* bytes are those that are free
//! or in the reserve. *Reusable* bytes are free pages within the store's file, which it gives back only when
//! it is opened.
//!
//! A disk is *full* while it could not take the next flush and the next rewrite of the log, and still have the
//! reserve and a margin. The state may then not grow, so that the reserve is left for deletions and restarts.

use std::io;
use std::sync::Arc;

use cpfs_disk::{Disk, Reserve};
use parking_lot::Mutex;

const LEAST_RESERVE_BYTES: u64 = 4 << 20;
const MOST_RESERVE_BYTES: u64 = 32 << 20;
/// Between those bounds, the reserve is one part in so many of the disk.
const RESERVE_SHARE: u64 = 256;
const LEAST_FREE_FILES: u64 = 16;
/// Less than this is not worth an early flush, or an early purge of the log.
const TRIFLING_BYTES: u64 = 128 << 10;

/// The room on one replica's disk. Only the methods that return an `io::Result` block.
pub struct Space {
    disk: Arc<dyn Disk>,
    reserve: Reserve,
    figures: Mutex<Figures>,
}

/// The last measurements.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub size_bytes: u64,
    pub free_bytes: u64,
    free_files: u64,
    /// The size of a whole reserve.
    reserve_bytes: u64,
    /// How much of it is allocated.
    held_bytes: u64,
    reusable_bytes: u64,
    /// The log's length, which is the most that its next rewrite takes.
    log_bytes: u64,
}

impl Figures {
    pub fn spare_bytes(&self) -> u64 {
        self.free_bytes.saturating_add(self.held_bytes)
    }

    /// `flush_bytes` is the most that the next flush takes.
    pub fn is_full(&self, flush_bytes: u64) -> bool {
        let margin = self.reserve_bytes / 4;
        let wanted = self.reserve_bytes + margin + self.log_bytes + flush_bytes;
        self.spare_bytes().saturating_add(self.reusable_bytes) < wanted
            || self.spare_bytes() < self.least_spare_bytes()
            || self.free_files < LEAST_FREE_FILES
    }

    /// What must be left outside the store, whose free pages the log cannot use.
    fn least_spare_bytes(&self) -> u64 {
        self.reserve_bytes / 2 + self.log_bytes
    }

    /// Whether the store has taken the reserve, and has so many free pages that it must give some back.
    pub fn is_store_hoarding(&self) -> bool {
        self.spare_bytes() < self.least_spare_bytes() && self.reusable_bytes > self.reserve_bytes
    }

    /// Whether to make a flush now. One that may not fit waits, since the log has its changes, and what is being
    /// deleted soon takes no room. It waits no longer once the log itself is about to run out.
    pub fn allows_flush(&self, flush_bytes: u64) -> bool {
        // The flush lets the log be purged, so the rewrite that follows is short. Waiting for room for a whole
        // log would never end, since nothing else shortens it.
        let rewrite_bytes = self.log_bytes.min(self.reserve_bytes / 4);
        flush_bytes + rewrite_bytes <= self.spare_bytes().saturating_add(self.reusable_bytes)
            || self.log_bytes > self.spare_bytes() / 2
    }

    /// Whether there is too little room to run Raft at all.
    pub fn is_exhausted(&self) -> bool {
        // The log needs a new file for each rotation, and spending the reserve frees one.
        self.spare_bytes() < TRIFLING_BYTES || (self.free_files == 0 && self.held_bytes == 0)
    }

    /// Whether the disk would be full but for the store's free pages, which are then worth counting.
    pub fn is_short(&self, flush_bytes: u64) -> bool {
        Self { reusable_bytes: 0, ..*self }.is_full(flush_bytes)
    }

    /// Whether a flush or a log of this size must not be left to grow, lest it no longer fit.
    pub fn is_burden(&self, bytes: u64) -> bool {
        bytes > TRIFLING_BYTES && bytes > self.spare_bytes() / 8
    }

    pub fn is_log_burden(&self) -> bool {
        self.is_burden(self.log_bytes)
    }
}

impl Space {
    pub fn new(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let reserve_bytes =
            (disk.size_bytes()? / RESERVE_SHARE).clamp(LEAST_RESERVE_BYTES, MOST_RESERVE_BYTES);
        let reserve = Reserve::new(disk.clone(), reserve_bytes);
        let space =
            Self { disk, reserve, figures: Mutex::new(Figures { reserve_bytes, ..Figures::default() }) };
        space.measure()?;
        Ok(space)
    }

    /// The disk, on which a write that finds no room spends the reserve.
    pub fn spending_disk(&self) -> Arc<dyn Disk> {
        self.reserve.disk()
    }

    pub fn figures(&self) -> Figures {
        *self.figures.lock()
    }

    pub fn measure(&self) -> io::Result<()> {
        let size_bytes = self.disk.size_bytes()?;
        let free_bytes = self.disk.unused_bytes()?;
        let free_files = self.disk.free_files()?;
        let held_bytes = self.reserve.held_bytes();
        let mut figures = self.figures.lock();
        *figures = Figures { size_bytes, free_bytes, free_files, held_bytes, ..*figures };
        Ok(())
    }

    pub fn is_reserve_whole(&self) -> bool {
        self.reserve.is_whole()
    }

    /// Allocates as much of the reserve as there is room for.
    pub fn refill_reserve(&self) -> io::Result<()> {
        self.reserve.refill()?;
        self.measure()
    }

    /// Notes the log's length. What it has grown by counts as taken until the next measurement.
    pub fn note_log(&self, log_bytes: u64) {
        let mut figures = self.figures.lock();
        figures.free_bytes = figures.free_bytes.saturating_sub(log_bytes.saturating_sub(figures.log_bytes));
        figures.log_bytes = log_bytes;
    }

    pub fn note_reusable(&self, reusable_bytes: u64) {
        self.figures.lock().reusable_bytes = reusable_bytes;
    }

    /// Notes a flush that took at most so much, all of which may have been reusable.
    pub fn note_flush(&self, flush_bytes: u64) -> io::Result<()> {
        self.note_reusable(self.figures().reusable_bytes.saturating_sub(flush_bytes));
        self.measure()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_that_fits_does_not_wait_for_the_log_that_it_would_shorten() {
        let figures = Figures { reserve_bytes: 40, free_bytes: 93, log_bytes: 36, ..Figures::default() };
        assert!(figures.allows_flush(78));
        assert!(!figures.allows_flush(90));
    }

    #[test]
    fn a_disk_with_no_inode_and_no_reserve_cannot_be_run_on() {
        let figures = Figures { free_bytes: 1 << 30, ..Figures::default() };
        assert!(figures.is_exhausted());
        assert!(!Figures { free_files: 1, ..figures }.is_exhausted());
        assert!(!Figures { held_bytes: 1, ..figures }.is_exhausted());
    }

    #[test]
    fn a_disk_is_full_unless_it_has_room_for_the_reserve_the_log_and_the_next_flush() {
        let base = Figures { reserve_bytes: 40, held_bytes: 40, free_files: 99, ..Figures::default() };
        let cases = [
            (Figures { free_bytes: 10, ..base }, 0, false),
            (Figures { free_bytes: 9, ..base }, 0, true),
            (Figures { free_bytes: 10, ..base }, 1, true),
            (Figures { free_bytes: 10, log_bytes: 1, ..base }, 0, true),
            (Figures { free_bytes: 999, free_files: 0, ..base }, 0, true),
            // Deletions make room within the store.
            (Figures { held_bytes: 20, reusable_bytes: 30, ..base }, 0, false),
            (Figures { held_bytes: 19, reusable_bytes: 999, ..base }, 0, true),
        ];
        for (figures, flush_bytes, is_full) in cases {
            assert_eq!(figures.is_full(flush_bytes), is_full, "{figures:?}, {flush_bytes}");
        }
    }
}
