//! Open files and directories. Opening is local: holding the inode is what keeps a file alive.
//!
//! A buffered write fails after its call was answered, so its *error* is kept on the file's handles for a later
//! call to report. A handle is *broken*, and fails for good, once it has lost a lock or unsent data.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::InodeNumber;
use cpfs_layout::limits::MOUNT_OPEN_FILES;
use cpfs_proto::{HandleRow, Listing};
use rustix::io::Errno;

use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::handover::HandoverLog;
use crate::parts::read_ahead::ReadAhead;

const UNKNOWN: Failure = Failure::new(Errno::BADF, "there is no such handle");

/// The number of an open file or directory. It is never reused, even by a successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

/// What a handle was opened for.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub read: bool,
    pub write: bool,
}

/// What befalls the handles that can write to a file.
#[derive(Clone, Copy, Debug)]
pub struct Damage {
    /// Each is to report this, unless it has an error already.
    pub error: Option<Errno>,
    /// Each fails from now on.
    pub breaks: bool,
}

/// The entries that follow a cookie, kept because a kernel takes them a few at a time.
struct Page {
    after: u64,
    listing: Arc<Listing>,
}

/// An open file or directory.
pub struct Handle {
    inode: InodeNumber,
    access: Access,
    /// The call that opened it.
    call: CallNumber,
    /// A buffered write's error. Every close reports it, until a write or fsync has: a close may be that of a
    /// child's copy of the descriptor, whose result nobody looks at.
    error: Option<Errno>,
    /// A close has reported the error.
    has_shown_error: bool,
    is_broken: bool,
    was_used: bool,
    /// When a descriptor of it was last closed. If that was the last one, its release is on its way.
    closed_at: Option<Instant>,
    read_ahead: ReadAhead,
    page: Option<Page>,
}

impl Handle {
    fn new(inode: InodeNumber, access: Access, call: CallNumber, error: Option<Errno>) -> Self {
        Self {
            inode,
            access,
            call,
            error,
            has_shown_error: false,
            is_broken: false,
            was_used: false,
            closed_at: None,
            read_ahead: ReadAhead::default(),
            page: None,
        }
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    pub fn access(&self) -> Access {
        self.access
    }

    pub fn closed_at(&self) -> Option<Instant> {
        self.closed_at
    }

    pub fn read_ahead(&mut self) -> &mut ReadAhead {
        &mut self.read_ahead
    }

    /// Takes the error, for a write or an fsync to report.
    pub fn take_error(&mut self) -> Option<Errno> {
        self.has_shown_error = false;
        self.error.take()
    }

    /// One of its descriptors is being closed. Returns the error to report, and keeps it.
    pub fn close_descriptor(&mut self) -> Option<Errno> {
        self.closed_at = Some(Instant::now());
        self.has_shown_error = self.error.is_some();
        self.error
    }

    /// The page that was last listed, if it has what follows a cookie.
    pub fn page_after(&self, after: u64) -> Option<Arc<Listing>> {
        let page = self.page.as_ref()?;
        let goes_on = page.listing.entries.last().is_some_and(|last| last.cookie > after);
        // Going back to the start is how a program asks to see the directory afresh.
        let covers = after > 0 && page.after <= after && (goes_on || page.listing.complete);
        if covers { Some(page.listing.clone()) } else { None }
    }

    pub fn keep_page(&mut self, after: u64, listing: Arc<Listing>) {
        self.page = Some(Page { after, listing });
    }

    fn row(&self) -> HandleRow {
        HandleRow {
            inode: self.inode.0,
            read: self.access.read,
            write: self.access.write,
            has_error: self.error.is_some(),
            is_broken: self.is_broken,
            call: self.call.0,
        }
    }
}

/// Every open file and directory.
pub struct Handles {
    open: HashMap<HandleId, Handle>,
    last_id: u64,
}

impl Handles {
    /// `first_number` is above any that a predecessor has used.
    pub fn new(first_number: u64) -> Self {
        Self { open: HashMap::new(), last_id: first_number }
    }

    pub fn require_room(&self) -> Fallible {
        if self.open.len() >= MOUNT_OPEN_FILES {
            return Err(Failure::new(Errno::NFILE, "the mount has too many open files"));
        }
        Ok(())
    }

    /// `error` is one that the file's last handle left unreported.
    pub fn open(&mut self, inode: InodeNumber, access: Access, error: Option<Errno>) -> HandleId {
        self.last_id += 1;
        let id = HandleId(self.last_id);
        self.open.insert(id, Handle::new(inode, access, CallNumber::current(), error));
        id
    }

    /// Takes up a predecessor's handle. If the file's unsent bytes were lost, one that can write is broken.
    pub fn inherit(&mut self, id: HandleId, row: &HandleRow, has_lost_bytes: bool) {
        let has_lost = row.write && has_lost_bytes;
        let error = if row.has_error || has_lost { Some(Errno::IO) } else { None };
        let access = Access { read: row.read, write: row.write };
        let handle = Handle::new(row.inode(), access, CallNumber(row.call), error);
        self.open.insert(id, Handle { is_broken: row.is_broken || has_lost, ..handle });
    }

    /// A handle that a call is about to use. It fails if the handle is broken.
    pub fn usable(&mut self, id: HandleId) -> Fallible<&mut Handle> {
        let handle = self.open.get_mut(&id).ok_or(UNKNOWN)?;
        handle.was_used = true;
        if handle.is_broken {
            return Err(Failure::new(Errno::IO, "the handle has lost a lock or unsent data"));
        }
        Ok(handle)
    }

    /// A handle, broken or not.
    pub fn get(&self, id: HandleId) -> Fallible<&Handle> {
        self.open.get(&id).ok_or(UNKNOWN)
    }

    /// Returns the handle's error, if no call has reported it.
    pub fn remove(&mut self, id: HandleId) -> Option<Errno> {
        let handle = self.open.remove(&id)?;
        if handle.has_shown_error { None } else { handle.error }
    }

    pub fn break_one(&mut self, id: HandleId, log: &mut HandoverLog) {
        if let Some(handle) = self.open.get_mut(&id) {
            handle.is_broken = true;
        }
        self.record(id, log);
    }

    /// Marks each handle that can write to a file.
    pub fn damage_writers(&mut self, inode: InodeNumber, damage: Damage, log: &mut HandoverLog) {
        for (id, handle) in &mut self.open {
            if handle.inode == inode && handle.access.write {
                handle.error = handle.error.or(damage.error);
                handle.is_broken |= damage.breaks;
                log.put(id.0, &handle.row());
            }
        }
    }

    /// Brings a handle's row in the handover log up to date.
    pub fn record(&self, id: HandleId, log: &mut HandoverLog) {
        match self.open.get(&id) {
            Some(handle) => log.put(id.0, &handle.row()),
            None => log.remove::<HandleRow>(id.0),
        }
    }

    /// The inodes with a handle that no call has used yet.
    pub fn unused_inodes(&self) -> BTreeSet<InodeNumber> {
        self.open.values().filter(|handle| !handle.was_used).map(Handle::inode).collect()
    }

    /// The inodes with a handle of which no descriptor has been closed.
    pub fn unclosed_inodes(&self) -> HashSet<InodeNumber> {
        self.open.values().filter(|handle| handle.closed_at.is_none()).map(Handle::inode).collect()
    }
}
