//! One deferred create or unlink.

use cpfs_layout::InodeNumber;
use cpfs_proto::{Entry, Inode, Time};
use futures::future::{BoxFuture, Shared};

/// Resolves to whether the active server has staged a create.
pub type Staging = Shared<BoxFuture<'static, bool>>;

/// The kinds of change that can be deferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Create,
    Unlink,
}

/// A create or an unlink that has been answered, and is not committed.
pub struct DeferredChange {
    /// The name, with the file that gets or loses it.
    entry: Entry,
    /// When the file was made. An unlink has no time.
    made: Option<Time>,
    /// It is absent for an unlink, and for a create that the present active server may not know.
    staging: Option<Staging>,
}

impl DeferredChange {
    pub fn create(entry: Entry, made: Time, staging: Option<Staging>) -> Self {
        Self { entry, made: Some(made), staging }
    }

    pub fn unlink(entry: Entry) -> Self {
        Self { entry, made: None, staging: None }
    }

    pub fn kind(&self) -> ChangeKind {
        if self.made.is_some() { ChangeKind::Create } else { ChangeKind::Unlink }
    }

    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    pub fn directory(&self) -> InodeNumber {
        self.entry.directory()
    }

    pub fn inode(&self) -> InodeNumber {
        InodeNumber(self.entry.inode)
    }

    pub fn made(&self) -> Option<Time> {
        self.made
    }

    pub fn staging(&self) -> Option<Staging> {
        self.staging.clone()
    }

    pub(super) fn doubt_staging(&mut self) {
        self.staging = None;
    }
}

/// Changes a preallocated inode's record as the server will, when it gives the file its name.
pub fn name_record(record: &mut Inode, time: Time) {
    record.links = 1;
    record.anonymous_of = 0;
    record.atime = Some(time);
    record.mtime = Some(time);
    record.ctime = Some(time);
    if record.birth_time.is_some() {
        record.birth_time = Some(time);
    }
}
