//! What a written file needs from one lease to the next.

use std::sync::Arc;

use rustix::io::Errno;

use crate::parts::pages::PageWatch;

/// The state of a file that this client has opened for writing, or has had a lease on.
#[derive(Default)]
pub struct Writer {
    /// How many handles are open for writing.
    handles: u32,
    /// One of them appends, or did.
    appends: bool,
    /// The error of a write that no handle reported before the last was closed.
    unreported: Option<Errno>,
    /// Whoever holds it may write to the file, and begin or end its lease.
    write_mutex: Arc<tokio::sync::Mutex<()>>,
    /// A task is on its way to flush the file.
    is_flushing: bool,
    /// A lock was released, and whoever comes next must see the mapped writes.
    owes_mapped_writes: bool,
    pages: PageWatch,
}

impl Writer {
    /// A handle is opened for writing. Returns the error that it is to report, if the last one left any.
    pub fn open(&mut self) -> Option<Errno> {
        self.handles += 1;
        self.take_unreported()
    }

    /// A handle that was open for writing is released.
    pub fn close(&mut self) {
        debug_assert!(self.is_open(), "only a handle that was opened is released");
        self.handles -= 1;
    }

    pub fn is_open(&self) -> bool {
        self.handles > 0
    }

    /// Returns whether this is news.
    pub fn note_append(&mut self) -> bool {
        !std::mem::replace(&mut self.appends, true)
    }

    /// No handle is left that could append.
    pub fn end_appends(&mut self) {
        self.appends = false;
    }

    pub(super) fn is_open_for_append(&self) -> bool {
        self.is_open() && self.appends
    }

    pub(super) fn note_failure(&mut self, errno: Errno) {
        if !self.is_open() {
            self.unreported = Some(errno);
        }
    }

    /// Keeps an error for the next handle or fsync, unless there is one already.
    pub fn keep_unreported(&mut self, errno: Errno) {
        self.unreported.get_or_insert(errno);
    }

    pub fn take_unreported(&mut self) -> Option<Errno> {
        self.unreported.take()
    }

    pub(super) fn has_unreported_error(&self) -> bool {
        self.unreported.is_some()
    }

    pub fn write_mutex(&self) -> Arc<tokio::sync::Mutex<()>> {
        self.write_mutex.clone()
    }

    /// Whether nobody is writing to the file or flushing it.
    pub(super) fn is_free(&self) -> bool {
        !self.is_flushing && self.write_mutex.try_lock().is_ok()
    }

    pub(super) fn is_at_rest(&self) -> bool {
        !self.is_open() && !self.is_flushing && !self.owes_mapped_writes
    }

    /// Returns false if a flush is on its way already.
    pub fn begin_flush(&mut self) -> bool {
        !std::mem::replace(&mut self.is_flushing, true)
    }

    pub(super) fn is_flushing(&self) -> bool {
        self.is_flushing
    }

    pub(super) fn finish_flush(&mut self) {
        self.is_flushing = false;
    }

    pub(super) fn owe_mapped_writes(&mut self) {
        self.owes_mapped_writes = true;
    }

    /// Returns whether mapped writes were put off. The caller must then have them written back.
    pub fn take_owed_mapped_writes(&mut self) -> bool {
        std::mem::take(&mut self.owes_mapped_writes)
    }

    pub fn page_watch(&mut self) -> &mut PageWatch {
        &mut self.pages
    }

    pub fn has_overlays(&self) -> bool {
        self.pages.has_overlays()
    }
}
