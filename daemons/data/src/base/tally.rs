//! The space that the objects in format 1 take. Nothing records it, so it is counted after each start.

use std::io;

use cpfs_layout::InodeNumber;
use parking_lot::Mutex;

use crate::files::{LocalFiles, Patience};

const OBJECTS_PER_STEP: usize = 1000;

/// How far the count has got.
#[derive(Clone, Copy)]
struct Count {
    /// The first object that `bytes` does not include. `None` once it includes them all.
    next: Option<InodeNumber>,
    bytes: u64,
}

/// The count of one server. Its lock is never held during a call to the disk.
pub struct Tally(Mutex<Count>);

impl Tally {
    /// `first` is the first object that is in format 1, if any is.
    pub fn new(first: Option<InodeNumber>) -> Self {
        Self(Mutex::new(Count { next: first, bytes: 0 }))
    }

    pub fn bytes(&self) -> u64 {
        self.0.lock().bytes
    }

    pub fn is_complete(&self) -> bool {
        self.0.lock().next.is_none()
    }

    /// Counts a few more objects. One thread at a time may call it.
    pub fn count_some(&self, files: &LocalFiles) -> io::Result<()> {
        let Some(first) = self.0.lock().next else { return Ok(()) };
        let objects = files.objects_in(first..=InodeNumber(u64::MAX), OBJECTS_PER_STEP)?;
        for &object in &objects {
            let _lock = files.lock(object, Patience::Waiting)?;
            let bytes = files.allocated_bytes(object)?;
            let mut count = self.0.lock();
            count.bytes += bytes;
            count.next = object.0.checked_add(1).map(InodeNumber);
        }
        if objects.len() < OBJECTS_PER_STEP {
            self.0.lock().next = None;
        }
        Ok(())
    }

    /// Changes an object's files, and counts the space that this takes or frees, even if the change fails.
    ///
    /// The caller holds the object's lock.
    pub fn around(
        &self,
        files: &LocalFiles,
        object: InodeNumber,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let before = files.allocated_bytes(object)?;
        let changed = change();
        let after = files.allocated_bytes(object)?;
        let mut count = self.0.lock();
        if count.next.is_none_or(|next| object < next) {
            count.bytes = (count.bytes + after).saturating_sub(before);
        }
        changed
    }

    /// Takes off the space of objects that have been converted.
    pub fn subtract(&self, bytes: u64) {
        let mut count = self.0.lock();
        count.bytes = count.bytes.saturating_sub(bytes);
    }
}
