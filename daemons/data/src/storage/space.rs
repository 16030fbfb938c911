//! How much room a store has.
//!
//! The *reserve* is room that growth may not take. It is for the journal, for checkpoints, and for parity that must
//! be accepted, so that a full server can still overwrite, truncate and delete. In format 2 half of it is *ballast*,
//! which is really allocated, so that another program cannot take that either.

use std::io;

use super::store::Store;
use crate::files::LocalFiles;

const RESERVE_BYTES: u64 = 64 << 20;
pub const BALLAST_BYTES: u64 = RESERVE_BYTES / 2;
/// The reserve grows by this for each object, since truncating a file gives it a header on all its servers.
const RESERVE_BYTES_PER_OBJECT: u64 = 192;
/// The part of the reserve that only the journal and checkpoints may use.
const LAST_BYTES: u64 = RESERVE_BYTES / 4;
/// The same for inodes, in format 1, where almost any change can need one.
const LAST_FILES: u64 = 256;
/// The ballast is put back only if it leaves this much, or the next commit would spend it again.
const SPARE_BYTES: u64 = 8 << 20;
const SPARE_FILES: u64 = 32;

/// How much the objects take, and how much more they may. The reserve is in neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// The size of the disk, or the capacity if that is less.
    pub size_bytes: u64,
}

/// What the filesystem said of its room at some moment.
#[derive(Clone, Copy)]
pub struct DiskSpace {
    unused_bytes: u64,
    is_short_of_files: bool,
    free_files: u64,
    size_bytes: u64,
    ballast_bytes: u64,
}

impl DiskSpace {
    pub fn measure(files: &LocalFiles) -> io::Result<Self> {
        let disk = files.disk();
        Ok(Self {
            unused_bytes: disk.unused_bytes()?,
            is_short_of_files: disk.free_bytes()? == 0,
            free_files: disk.free_files()?,
            size_bytes: disk.size_bytes()?,
            ballast_bytes: files.reserve().held_bytes(),
        })
    }

    pub fn has_room_for_ballast(self) -> bool {
        let lacking_bytes = BALLAST_BYTES.saturating_sub(self.ballast_bytes);
        lacking_bytes > 0
            && self.unused_bytes >= lacking_bytes + SPARE_BYTES
            && self.free_files >= SPARE_FILES
    }

    pub fn has_any_room(self) -> bool {
        self.unused_bytes >= SPARE_BYTES && self.free_files >= SPARE_FILES
    }
}

impl Store {
    pub fn space(&self) -> Space {
        let used_bytes =
            self.base.used_bytes().saturating_add(self.unwritten_bytes() + self.written_directly_bytes());
        let capacity_bytes = self.capacity_bytes.unwrap_or(u64::MAX);
        let room = if self.disk_space.is_short_of_files { 0 } else { self.room() };
        let objects = self.base.objects.weight().objects;
        let reserve_bytes = RESERVE_BYTES.saturating_add(objects.saturating_mul(RESERVE_BYTES_PER_OBJECT));
        Space {
            used_bytes,
            free_bytes: room.min(capacity_bytes.saturating_sub(used_bytes)).saturating_sub(reserve_bytes),
            size_bytes: self.disk_space.size_bytes.min(capacity_bytes),
        }
    }

    /// Whether this much can be taken out of the reserve, if need be, and still leave the last of it.
    pub fn reserve_holds(&self, bytes: u64) -> bool {
        let has_files = self.writes_format2() || self.disk_space.free_files >= LAST_FILES;
        has_files && self.room() >= LAST_BYTES + bytes
    }

    /// Whether the journal or a checkpoint is waiting for room, with the reserve all spent.
    pub fn is_out_of_room(&self) -> bool {
        self.jobs.is_log_out_of_room() || self.checkpoints.is_out_of_room()
    }

    /// Whether the disk could not take a journal and a checkpoint of the usual size.
    pub(super) fn is_tight(&self) -> bool {
        self.room() < 2 * RESERVE_BYTES
    }

    /// Whether a writer may soon be waiting for the space that has been freed.
    pub fn is_short_of_room(&self) -> bool {
        self.space().free_bytes < RESERVE_BYTES
    }

    /// The room that there will be, with the reserve, once all that has been accepted is on the disk.
    fn room(&self) -> u64 {
        let DiskSpace { unused_bytes, ballast_bytes, .. } = self.disk_space;
        unused_bytes
            .saturating_add(ballast_bytes)
            .saturating_sub(self.unwritten_bytes() + self.jobs.writing_bytes())
    }

    fn unwritten_bytes(&self) -> u64 {
        self.overlays().map(|overlay| overlay.growth_bytes()).sum()
    }

    /// In format 1 the tally has these already.
    fn written_directly_bytes(&self) -> u64 {
        if self.base.is_converted() { self.overlays().map(|overlay| overlay.direct_bytes()).sum() } else { 0 }
    }
}
